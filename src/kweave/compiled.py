"""Compiling kernels once, and loading them quickly.

Numba's own cache needs Numba, which takes a second to start. So the kernels of an ordinary
reconstruction are `Native`: their machine code is kept in a file, and LLVM alone loads it.
"""

import ctypes
import hashlib
import logging
import os
import secrets
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from kweave.clock import late_import, loading

_ENTRY = "kernel"
# What LLVM may call of its own accord, and every process has.
_STANDARD = ("llvm.", "mem", "sqrt")
_announced = threading.Event()


def cached(*signature: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return ``numba.njit`` with a cache, even if neither the package nor the home is writable."""

    def decorate(function: Callable[..., Any]) -> Any:
        numba = _numba()
        with suppress(RuntimeError):  # Numba has found no folder
            return numba.njit(*signature, cache=True, **options)(function)
        folder = next(filter(_writable, _folders(Path(function.__code__.co_filename))), None)
        numba.config.CACHE_DIR = str(folder or "")
        return numba.njit(*signature, cache=folder is not None, **options)(function)

    return decorate


class Native:
    """A Numba function, ``module:name``, that neither allocates, raises nor returns anything.

    It takes contiguous arrays, integers, floats (in single precision) and tuples of those, and
    runs without the interpreter lock.
    """

    def __init__(self, target: str) -> None:
        self.module, _, self.name = target.partition(":")
        self._code: dict[str, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> None:
        if (kinds := _kinds(arguments)) not in self._code:
            with loading():
                if kinds not in self._code:
                    self._code[kinds] = self._load(kinds, arguments)
        self._code[kinds](*arguments)

    def _load(self, kinds: str, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        llvm, spec = late_import("llvmlite.binding"), find_spec(self.module)
        assert spec is not None and spec.origin is not None
        source = Path(spec.origin)
        texts = [
            path.read_bytes() for path in [*sorted(source.parent.glob("*.py")), Path(__file__)]
        ]
        tools = (version("numba"), llvm.llvm_version_info, _processor())
        key = hashlib.sha256(repr((kinds, tools, texts)).encode()).hexdigest()[:16]
        name = f"{source.stem}.{self.name}.{key}.o"
        code = next(filter(None, (_read(folder / name) for folder in _folders(source))), None)
        if code is None:
            _numba()
            function = getattr(late_import(self.module), self.name)
            if (code := _compile(function, arguments)) is None:
                return lambda *values: function(*_singles(values))
            if folder := next(filter(_writable, _folders(source)), None):
                _write(folder / name, code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        types = (
            ctypes.c_float if isinstance(w, float) else ctypes.c_ssize_t for w in _words(arguments)
        )
        prototype = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, *types)
        entry = prototype(engine.get_function_address(_ENTRY))

        def call(*values: Any, _owner: Any = engine) -> None:
            result, error = (ctypes.byref(ctypes.c_void_p()) for _ in range(2))
            if entry(result, error, *_words(values)) > 0:
                raise RuntimeError(f"the kernel {self.name} failed.")

        return call


def _kinds(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({','.join(map(_kinds, value))})"
    if not isinstance(value, np.ndarray):
        return "float" if isinstance(value, float) else "int"
    assert value.flags.c_contiguous
    return f"{value.dtype.char}{value.ndim}"


def _singles(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_singles, value))
    return np.float32(value) if isinstance(value, float) else value


def _words(values: tuple[Any, ...]) -> list[Any]:
    """Return values as Numba's calling convention passes them."""
    words: list[Any] = []
    for value in values:
        if isinstance(value, tuple):
            words += _words(value)
        elif isinstance(value, np.ndarray):  # the first two are its owners
            words += (
                0,
                0,
                value.size,
                value.itemsize,
                value.ctypes.data,
                *value.shape,
                *value.strides,
            )
        else:
            words.append(value)
    return words


def _compile(function: Any, arguments: tuple[Any, ...]) -> bytes | None:
    """Return machine code that needs nothing of Numba, or None if this Numba gives none."""
    llvm, signature = (
        late_import("llvmlite.binding"),
        tuple(map(_numba().typeof, _singles(arguments))),
    )
    function.compile(signature)
    module = llvm.parse_assembly(function.inspect_llvm(signature))
    entry = module.get_function(function.overloads[signature].fndesc.llvm_func_name)
    entry.name = _ENTRY
    for part in (*module.functions, *module.global_variables):
        if not part.is_declaration and part.name != _ENTRY:
            part.linkage = "internal"
    machine, passes = _machine(), llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()  # such as the wrapper for Python
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    needed = [
        part.name for part in (*module.functions, *module.global_variables) if part.is_declaration
    ]
    alone = all(name.startswith(_STANDARD) for name in needed)
    agrees = len(list(entry.arguments)) == 2 + len(_words(arguments))
    return bytes(machine.emit_object(module)) if alone and agrees else None


@cache
def _processor() -> tuple[str, str]:
    llvm = late_import("llvmlite.binding")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _machine() -> Any:
    llvm, (name, features) = late_import("llvmlite.binding"), _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=3, codemodel="jitdefault", jit=True)


@cache
def _numba() -> Any:
    """Import Numba, and have it say when it first compiles a kernel of ours."""
    events = late_import("numba.core.event")

    class Listener(events.Listener):  # type: ignore[name-defined]
        def on_start(self, event: Any) -> None:
            if event.data["dispatcher"].__module__.startswith("kweave") and not _announced.is_set():
                _announced.set()
                message = "compiling kernels for this processor. Later runs will find them ready."
                logging.getLogger("kweave").info(message)

        def on_end(self, event: Any) -> None:
            return None

    events.register("numba:compile", Listener())
    return late_import("numba")


def _folders(source: Path) -> Iterator[Path]:
    """Yield the places for a source's compiled code, best first."""
    yield source.with_name("__pycache__")
    home = os.environ.get("KWEAVE_CACHE") or late_import("platformdirs").user_cache_path("kweave")
    yield Path(home, "kernels")
    if hasattr(os, "getuid"):
        # Code is run from there, so no one else may have made the folder, or write to it.
        with suppress(OSError):
            (shared := Path(tempfile.gettempdir(), f"kweave-{os.getuid()}")).mkdir(
                0o700, exist_ok=True
            )
            if (state := shared.lstat()).st_uid == os.getuid() and not state.st_mode & 0o077:
                yield shared


def _writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return True
    return False


def _read(path: Path) -> bytes | None:
    """Return the code in a file, if it is whole: damaged code would crash the process."""
    with suppress(OSError):
        content = path.read_bytes()
        return content[32:] if content[:32] == hashlib.sha256(content[32:]).digest() else None
    return None


def _write(path: Path, code: bytes) -> None:
    with suppress(OSError):
        scratch = path.with_suffix(f".{secrets.token_hex(4)}")
        scratch.write_bytes(hashlib.sha256(code).digest() + code)
        scratch.replace(path)
