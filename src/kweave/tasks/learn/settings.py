"""The keys of ``task=learn``. conf/task/learn.yaml says what each means."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from kweave.components.examples.sets import Sets
from kweave.config.registry import Strict

MethodName = Literal["cg_sense", "qpls", "wavelet", "unrolled"]


class Weights(Strict):
    cg_sense: PositiveFloat
    qpls: PositiveFloat
    wavelet: PositiveFloat
    unrolled: PositiveFloat


class Network(Strict):
    blocks: PositiveInt
    iterations: PositiveInt
    layers: Annotated[int, Field(ge=2)]
    channels: PositiveInt
    rate: PositiveFloat


@dataclass(frozen=True, kw_only=True)
class LearnSettings:
    method: MethodName
    compare: tuple[MethodName, ...]
    weights: Weights
    network: Network
    gradient: Literal["implicit", "unrolled"]
    steps: NonNegativeInt
    batch: PositiveInt
    rate: NonNegativeFloat
    half_life: PositiveFloat | None
    kernels: Annotated[int, Field(ge=3)] | None
    gradient_penalty: NonNegativeFloat
    slew_penalty: NonNegativeFloat
    project: bool
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None
    sets: Sets
    validate_every: PositiveInt
    checkpoint_every: PositiveInt
    resume: bool
    resume_path: str | None
