"""The errors of a scanner that training draws, and that its reconstructions do not know."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import ConfigDict, Field, NonNegativeFloat
from torch import Tensor

from kweave.components.examples.splits import Split
from kweave.config.registry import Strict
from kweave.operators.base import Shape
from kweave.phantoms.physics import field_map
from kweave.pipeline import Context

_Decibels = Annotated[float, Field(ge=-100, le=40)]


@dataclass(frozen=True)
class Faults:
    """What one scan suffers.

    Attributes
    ----------
    delays, responses
        The seconds by which each axis is late, and the share by which it distorts more than known.
    field, decay
        Off-resonance in Hz, and a rate in 1/s.
    noise
        The dB that are added to the noise.
    """

    delays: tuple[float, ...] = (0.0,)
    field: Tensor | None = None
    noise: float = 0.0
    responses: tuple[float, ...] = (0.0,)
    decay: float = 0.0


class Errors(Strict):
    """The keys of ``task.errors``."""

    model_config = ConfigDict(frozen=True)

    delay: Annotated[float, Field(ge=0, le=1e-4)] = 0.0
    response: Annotated[float, Field(ge=0, le=1)] = 0.0
    off_resonance: Annotated[float, Field(ge=0, le=2000)] = 0.0
    decay: Annotated[float, Field(ge=0, le=1e4)] = 0.0
    noise: Annotated[float, Field(ge=0, le=40)] | tuple[_Decibels, _Decibels] = 0.0
    weight_power: NonNegativeFloat = 0.0

    @property
    def noise_range(self) -> list[float]:
        """The least and the most dB that are added to the noise."""
        return sorted(self.noise if isinstance(self.noise, tuple) else (-self.noise, self.noise))

    @property
    def of_readouts(self) -> list[str]:
        """The names of those that are set, and that act along a readout."""
        return [k for k in ("delay", "response", "off_resonance", "decay") if getattr(self, k)]

    def of(self, context: Context, split: Split, number: int, shape: Shape = ()) -> Faults:
        """Draw an example's errors evenly within their ranges.

        A validation has few examples, so they take the ends and the middle of a stated range of
        noise in turn.
        """
        rng = context.rng(f"errors {split} {number}")
        *delays, noise, peak = rng.uniform(-1, 1, len(shape) + 2).tolist()
        field = self.off_resonance * peak * field_map(shape, rng) if self.off_resonance else None
        least, most = self.noise_range
        noise = number % 3 - 1 if split == "validation" and isinstance(self.noise, tuple) else noise
        return Faults(
            tuple(self.delay * delay for delay in delays),
            field,
            (least + most + noise * (most - least)) / 2,
            tuple(self.response * rng.uniform(-1, 1, len(shape))),
            self.decay * rng.random(),
        )

    def gain(self, faults: Faults) -> float:
        """Return the factor by which the regularizers' weights follow a scan's noise."""
        return float(10 ** (self.weight_power * faults.noise / 20))
