"""Maps in several breathing states, tied by the motion between those (Le 2017, 7.4 and 7.5)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kweave.components.registration import Motion
from kweave.motion.states import neighbour_pairs
from kweave.operators.signal import SignalStage
from kweave.operators.warp import Warp, WarpedDifferences
from kweave.regularizers.parametric import DELTA, SHARES
from kweave.regularizers.potentials import Huber
from kweave.regularizers.term import Term


@dataclass(frozen=True)
class States:
    """The motion between `count` breathing states, with the phase that stays in place."""

    motion: Motion
    count: int
    cycle: bool
    phase: Tensor | None

    def carried(self, values: Tensor) -> Tensor:
        """Return a map of the first state as each state sees it, without mixing its values."""
        fields = (self._field(state, 0).round() for state in range(1, self.count))
        index = torch.arange(values.numel()).double().reshape(values.shape)
        sources = [index, *(Warp(field.double())(index).real for field in fields)]
        return values.cpu().flatten()[torch.stack(sources).round().long()]

    def terms(self, stage: SignalStage, weight: float) -> list[tuple[str, Term]]:
        """Penalize each block's differences between neighbouring states, after warping."""
        pairs, like = neighbour_pairs(self.count, self.cycle), stage.projection.real
        fields, terms = [self._field(*pair).to(like) for pair in pairs], []
        plain = [Warp(field) for field in fields]
        phased = [Warp(field, self.phase) for field in fields]
        for name, block in stage.blocks.items():
            # Both ends of a difference must lie among the voxels that the block describes.
            inside = (stage.free if name == "free" else stage.modelled).unsqueeze(stage.axis)
            states = inside.movedim(stage.axis - 1, 0)
            kept = [
                states[target] & warp.inside & (warp(states[source].to(like)).real > 0.999)
                for (target, source), warp in zip(pairs, plain, strict=True)
            ]
            length = (block.stop - block.start) // (1 if name == "maps" else 2)
            shape = (self.count, length, *inside.shape[-stage.ndim :])
            differences = WarpedDifferences(shape, pairs, plain if name == "maps" else phased)
            emphasis = torch.stack(kept, stage.axis - 1) / 2  # pairs come in both directions
            potential = Huber(DELTA, group=stage.axis)
            terms.append((name, Term(SHARES[name] * weight, differences, potential, emphasis)))
        return terms

    def _field(self, target: int, source: int) -> Tensor:
        return torch.from_numpy(self.motion.gain * self.motion.between(target, source))
