"""A search by Hydra's Optuna sweeper, whose trials are the jobs of a sweep like any other."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus

from kweave.config.loader import explained
from kweave.errors import InputError, suggest
from kweave.reporting.dashboard.table import Row, label
from kweave.sweeps.launchers import hydra_config, hydra_context
from kweave.sweeps.sweep import Sweep


def search(sweep: Sweep, metric: str) -> None:
    """Let Optuna choose the jobs, and name the best in the sweep's summary."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    logging.getLogger("hydra_plugins.hydra_optuna_sweeper").setLevel(logging.ERROR)
    config = hydra_config(sweep.plan.base, sweep.folder)
    settings = config.hydra.sweeper
    if not sweep.plan.swept:
        raise InputError("there is nothing to search. Add, say, 'strength=interval(0.1,10)'.")
    if min(settings.n_trials, settings.n_jobs) < 1:
        raise InputError("hydra.sweeper.n_trials and hydra.sweeper.n_jobs must be at least 1.")
    settings.params, settings.max_failure_rate = None, 1.0
    if settings.sampler.get("seed", 0) is None:
        settings.sampler.seed = 0  # so that a second attempt proposes, and skips, the same trials
    with explained():
        sweeper: Any = Plugins.instance().instantiate_sweeper(
            hydra_context=hydra_context(), task_function=float, config=config
        )
    sweeper.sweeper.launcher = _Trials(sweep, metric)
    try:
        sweeper.sweep(arguments=sweep.plan.overrides)
    except ValueError as error:
        if not sweep.rows and not isinstance(error, InputError):
            raise InputError(f"Optuna cannot search this range: {error}") from error
        if isinstance(error, InputError) or any(metric in row.metrics for row in sweep.rows):
            raise
        return  # every trial failed, and each has said why
    choose = max if "maximize" in str(settings.direction) else min
    scored = [row for row in sweep.rows if metric in row.metrics]
    best = choose(scored, key=lambda row: row.metrics[metric])
    sweep.verdict = (
        f"best: job {best.name}, {metric} {best.metrics[metric]:.4g}, at {label(best.varied)}"
    )


@dataclass
class _Trials:
    """What the sweeper takes for its launcher."""

    sweep: Sweep
    metric: str

    def launch(self, trials: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        rows = self.sweep.run([self.sweep.plan.draft(overrides) for overrides in trials])
        known = {name for row in self.sweep.rows for name in row.metrics}
        if known and self.metric not in known:
            raise InputError(
                f"the jobs have no metric {self.metric}.{suggest(self.metric, known)}\n"
                f"Choose from: {', '.join(sorted(known))}."
            )
        return [self._score(row) for row in rows]

    def _score(self, row: Row) -> JobReturn:
        """The sweeper takes None for a failed trial, and goes on."""
        return JobReturn(status=JobStatus.COMPLETED, _return_value=row.metrics.get(self.metric))
