"""Going on from a checkpoint of release 0.1, whose defaults and recipes were others."""

from ast import literal_eval
from copy import deepcopy
from typing import Any

from kweave.config import registry, trees
from kweave.config.overrides import flat
from kweave.learning.parallel import ProcessGroup
from kweave.pipeline import Job
from kweave.runs.checkpoint import unpack
from kweave.tasks.learn.loop import FREE, MAIN, RELEASED, checkpoint_of
from kweave.tasks.learn.settings import LearnSettings

# What a checkpoint did before it had these keys, where that is not their default.
_BEFORE = {"task.start": "sampling", "task.assume_converged": True, "hardware.girf": None}
# Only later checkpoints have this key.
_LATER = "task.errors.response"


def as_released(job: Job, settings: LearnSettings, group: ProcessGroup) -> LearnSettings:
    """Give each setting that was not typed the value that such a checkpoint had."""
    path = checkpoint_of(job, settings, MAIN) if group.rank == 0 else None
    if not (content := group.broadcast(path.read_bytes() if path else b"")):
        return settings
    saved = unpack(content, str(path or MAIN))[0].get("identity", {})
    if "solver.name" not in saved or (_LATER in saved and RELEASED not in saved):
        return settings
    job.info[RELEASED] = True  # type: ignore[literal-required]
    values = dict(flat(registry.defaults("task", "learn"), "task.")) | _BEFORE
    values |= {key: _parsed(text) for key, text in saved.items()}
    if job.components["solver"].automatic and saved["solver.name"] != "auto":
        job.decide("solver", saved["solver.name"])
    if [*job.regularizers] == ["auto"] and saved["regularizer"] not in ("auto", "none"):
        job.decide("regularizer", saved["regularizer"].split(" + "))
    config = deepcopy(dict(job.config))
    for key, _ in flat(job.config):
        if key in values and key not in job.choices.typed and not key.startswith(FREE):
            trees.assign(config, key, values[key])
    for name in ("task", "regularizer", "solver", "hardware"):
        if config[name].get("name") == job.config[name].get("name"):
            job.decide(name, **config[name])
    return LearnSettings(**job.components["task"].settings)


def _parsed(text: str) -> Any:
    try:
        return literal_eval(text)
    except (ValueError, SyntaxError):
        return text
