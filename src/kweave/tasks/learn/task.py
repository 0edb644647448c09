"""``task=learn``: optimize a trajectory or a mask for the quality of its reconstructions."""

from typing import Any

import torch

from kweave.config.registry import keys_of
from kweave.learning.parallel import process_group
from kweave.pipeline import Job
from kweave.tasks.learn.earlier import as_released
from kweave.tasks.learn.mask import learn_mask
from kweave.tasks.learn.settings import LearnSettings
from kweave.tasks.learn.trajectory import learn_trajectory


@keys_of(LearnSettings)
def learn(job: Job, **keys: Any) -> None:
    with process_group(job.device) as ranks, torch.enable_grad():
        settings = as_released(job, LearnSettings(**keys), ranks)
        on_grid = settings.cartesian or settings.parameter
        (learn_mask if on_grid else learn_trajectory)(job, settings, ranks)


Learn = learn  # as option files of release 0.1 name it
