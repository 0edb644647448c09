"""The keys of ``task=learn``. conf/task/learn.yaml says what each means."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from kweave.components.examples.sets import Sets
from kweave.components.network import Network
from kweave.config.registry import Strict
from kweave.tasks.learn.errors import Errors

MethodName = Literal["cg_sense", "qpls", "wavelet", "unrolled", "default"]


class Weights(Strict):
    cg_sense: PositiveFloat
    qpls: PositiveFloat
    wavelet: PositiveFloat
    unrolled: PositiveFloat


_NO_ERRORS = Errors()


@dataclass(frozen=True, kw_only=True)
class LoopSettings:
    """The keys that ``task=train`` shares."""

    network: Network
    steps: NonNegativeInt
    batch: PositiveInt
    half_life: PositiveFloat | None
    sets: Sets
    validate_every: PositiveInt
    checkpoint_every: PositiveInt
    resume: bool
    resume_path: str | None


@dataclass(frozen=True, kw_only=True)
class LearnSettings(LoopSettings):
    method: MethodName
    compare: tuple[MethodName, ...]
    weights: Weights
    gradient: Literal["implicit", "unrolled"]
    rate: NonNegativeFloat
    kernels: Annotated[int, Field(ge=3)] | None
    gradient_penalty: NonNegativeFloat
    slew_penalty: NonNegativeFloat
    project: bool
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None
    start: Literal["auto", "spiral", "in_out", "best", "sampling"] = "auto"
    baseline: bool = True
    loss: Literal["squared", "psnr"] = "squared"
    averaged: bool | None = None
    assume_converged: bool = False
    errors: Errors = _NO_ERRORS
    test_delay: Annotated[float, Field(gt=0, le=1e-4)] | None = 2e-6
    rotated: bool = False
    cartesian: bool = False
    parameter: str | None = None
