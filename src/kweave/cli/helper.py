"""One run from the command line, with a second process for what needs no torch.

Importing torch takes longer than a small reconstruction. Meanwhile, the helper composes the config.
It then loads Matplotlib while the job runs, and draws the report.
"""

import gc
import importlib
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, BinaryIO

from kweave.errors import InputError
from kweave.io.digests import hash_early

if TYPE_CHECKING:
    from kweave.runs.result import Result

#: The arguments of `execute`.
Order = dict[str, Any]
_importer = threading.Thread(target=lambda: _try_import("torch"), daemon=True)


def can_help() -> bool:
    """Tell whether there is a core to spare, and no library's threads to be lost in a fork."""
    alone = threading.active_count() == 1 and not {"numpy", "torch"} & sys.modules.keys()
    leads = os.environ.get("RANK", "0") == "0"
    return sys.platform == "linux" and alone and leads and len(os.sched_getaffinity(0)) > 1


def is_importing() -> bool:
    """Tell whether torch is still being imported, amid which Python cannot shut down."""
    return _importer.is_alive()


def run_with_help(prepare: Callable[[], Order], started: float) -> "Result":
    """Run the job that `prepare` describes. Whatever the helper fails at is done here."""
    with _helper(prepare) as ask:
        gc.disable()  # imports make many objects, and no garbage
        _importer.start()
        if isinstance(order := ask(None), InputError):
            raise order
        if order and order["config"].get("data", {}).get("name") == "kspace":
            hash_early(order["config"]["data"].get("path"))
        _importer.join()
        from kweave.tasks.runner import draw, execute

        gc.freeze()
        gc.enable()

        def report(result: "Result", started: float) -> None:
            parts = vars(result) | {"arrays": list(result.arrays)}
            if (metrics := ask((parts, started))) is None:
                draw(result, started)
            else:
                result.metrics = metrics

        return execute(**(order or prepare()), started=started, report=report)


def _try_import(name: str) -> None:
    with suppress(Exception):  # the main thread meets the error itself
        importlib.import_module(name)


@contextmanager
def _helper(prepare: Callable[[], Order]) -> Iterator[Callable[[Any], Any]]:
    """Yield a function that sends a request, if any, and returns the helper's next answer."""
    (their_in, our_out), (our_in, their_out) = os.pipe(), os.pipe()
    child = None
    with suppress(OSError):  # no process to spare
        child = os.fork()
    for end in (our_in, our_out) if child == 0 else (their_in, their_out):
        os.close(end)
    if child == 0:
        try:
            _serve(prepare, os.fdopen(their_in, "rb"), os.fdopen(their_out, "wb"))
        finally:
            os._exit(0)
    answers, requests = os.fdopen(our_in, "rb"), os.fdopen(our_out, "wb")

    def ask(request: Any) -> Any:
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            if request is not None:
                _send(request, requests)
            return pickle.load(answers)

    try:
        yield ask
    finally:
        if child is not None:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        for pipe in (answers, requests):
            with suppress(OSError):
                pipe.close()


def _serve(prepare: Callable[[], Order], requests: BinaryIO, answers: BinaryIO) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # an interrupted run still gets its report
    gc.disable()
    try:
        order = prepare()
    except InputError as error:
        return _send(error, answers)
    _send(order, answers)
    if not order["config"].get("report"):
        return None
    import numpy as np

    from kweave.reporting.report import warm_up, write_report
    from kweave.runs.result import Result

    warm_up()
    gc.freeze()
    gc.enable()
    parts, started = pickle.load(requests)
    folder = parts["folder"]
    arrays = {name: np.load(folder / f"{name}.npy", mmap_mode="c") for name in parts["arrays"]}
    result = Result(**parts | {"arrays": arrays})
    write_report(result, folder, started, _on_two_cores)
    return _send(result.metrics, answers)


def _on_two_cores(work: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """Map, with every second item done by a child. By now the job has left its core."""
    (ours, theirs), items = os.pipe(), list(items)
    if os.fork() == 0:
        try:
            os.close(ours)
            _send([work(item) for item in items[1::2]], os.fdopen(theirs, "wb"))
        finally:
            os._exit(0)
    os.close(theirs)
    items[::2] = map(work, items[::2])
    with os.fdopen(ours, "rb") as pipe:
        items[1::2] = pickle.load(pipe)
    os.wait()
    return items


def _send(message: Any, pipe: BinaryIO) -> None:
    pickle.dump(message, pipe)
    pipe.flush()
