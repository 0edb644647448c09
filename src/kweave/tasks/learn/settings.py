"""The keys of ``task=learn``. conf/task/learn.yaml says what each means."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from kweave.phantoms.tissues import Contrast
from kweave.registry import Strict

Method = Literal["cg_sense", "qpls", "wavelet", "unrolled"]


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


class Sets(Strict):
    held_out: Annotated[float, Field(gt=0, le=0.3)]
    validation: PositiveInt
    test: PositiveInt
    subjects: Annotated[int, Field(ge=3)]
    contrasts: Annotated[tuple[Contrast, ...], Field(min_length=1)] | None
    subject_pattern: str | None


@dataclass(frozen=True, kw_only=True)
class Plan:
    method: Method
    compare: tuple[Method, ...]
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
