"""What is known of each shot besides its samples."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Timeline:
    """Each tensor has an entry for each shot, and lies on the CPU.

    Attributes
    ----------
    origin, count
        Each shot's index in the scan as it was given, and the number of shots in that scan.
    time, duration
        When each shot was taken, and how long the scan took, in seconds.
    position
        The breathing position, in any unit. It rises on breathing in.
    state, frame
        The bin of each shot. With `cycle`, the last state borders the first.
    """

    origin: Tensor
    count: int
    time: Tensor | None = None
    duration: float | None = None
    position: Tensor | None = None
    state: Tensor | None = None
    frame: Tensor | None = None
    cycle: bool = False

    @classmethod
    def of(cls, count: int) -> "Timeline":
        """Return the timeline of shots about which nothing is known."""
        return cls(torch.arange(count), count)

    def select(self, shots: Tensor | slice) -> "Timeline":
        chosen: dict[str, Any] = {
            k: v[shots] for k, v in vars(self).items() if isinstance(v, Tensor)
        }
        return replace(self, **chosen)

    def by_view(self, **values: np.ndarray) -> "Timeline":
        """Set attributes from a value for each view, whose shots follow each other."""
        repeated: dict[str, Any] = {
            name: torch.from_numpy(v).repeat_interleave(len(self.origin) // len(v))
            for name, v in values.items()
        }
        return replace(self, **repeated)

    def bins(self, views: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the state and the frame of each view of a binned scan."""
        first = self.select(slice(None, None, len(self.origin) // views))
        assert first.state is not None and first.frame is not None
        return first.state.numpy(), first.frame.numpy()
