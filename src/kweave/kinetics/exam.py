"""What a fit needs to know besides the images."""

from dataclasses import dataclass, field

from torch import Tensor

from kweave.kinetics.inputs import Input
from kweave.kinetics.signal import SpoiledGradientEcho


@dataclass(frozen=True)
class Exam:
    """The facts of a contrast study. A simulation hands them on as ``extras["exam"]``.

    Maps and masks have the image's spatial shape, in its first breathing state.

    Attributes
    ----------
    time, arrival
        The middle of each frame, and the moment before which nothing enhances.
    sequence, t1, m0
        Without a sequence, concentration is taken as the relative enhancement. Without `m0`, it
        follows from the frames before `arrival`.
    aif, portal
        An input function, or the mask of a vessel in which to measure it.
    hematocrit
        The share of cells in such a vessel, whose plasma alone holds the agent.
    regions
        Masks whose mean curves are fitted and drawn.
    truth
        The parameters of the first region. Each gives the metric ``NAME_error``.
    """

    time: Tensor | None = None
    arrival: float | None = None
    sequence: SpoiledGradientEcho | None = None
    t1: Tensor | float | None = None
    m0: Tensor | None = None
    aif: Input | Tensor | None = None
    portal: Input | Tensor | None = None
    hematocrit: float = 0.0
    regions: dict[str, Tensor] = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=dict)
