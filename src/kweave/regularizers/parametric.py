"""The constraint that a series follows a signal model, with penalties on the model's maps."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from kweave.operators.differences import Differences
from kweave.operators.signal import SignalStage
from kweave.regularizers.potentials import Huber
from kweave.regularizers.term import Regularizer, Term

#: The corner of each total variation is rounded over this, in typical sizes.
DELTA = 0.02
# The weights of the other blocks, relative to that of the maps.
SHARES = {"maps": 1.0, "baseline": 3.0, "free": 5.0}


@dataclass(frozen=True)
class Progress:
    """Where ``solver=gauss_newton`` stands.

    `correction` is the change of each voxel's coefficients that the data ask for and the model
    withholds, and `misfit` its size over what noise would give.
    """

    unknown: Tensor
    level: float
    correction: Tensor
    misfit: Tensor


@dataclass
class Parametric(Regularizer):
    """Admits only the series of a `stage`, at the cost weight·σ·Σ terms, for noise of deviation σ.

    Each of `terms` acts on the block of the unknown that it names.
    """

    stage: SignalStage
    terms: list[tuple[str, Term]]
    progress: Progress | None = field(default=None, init=False)

    @classmethod
    def of(
        cls, stage: SignalStage, weight: float, joint: bool = True, regions: Tensor | None = None
    ) -> "Parametric":
        """Take one total variation across the maps (Le 2017, 7.23), or one for each (7.22).

        No difference is taken across the border of a label, or of the numbered `regions`.
        """
        differences, terms = Differences(stage.modelled.shape[-stage.ndim :]), []
        for name in stage.blocks:
            inside = (stage.free if name == "free" else stage.modelled).float()
            kept = (differences(inside).real == 0) * inside.unsqueeze(stage.axis)
            kept = kept if regions is None else kept * (differences(regions.float()).real == 0)
            potential = Huber(DELTA, group=stage.axis - 1 if joint or name != "maps" else None)
            terms.append(
                (name, Term(SHARES[name], differences, potential, kept.unsqueeze(stage.axis - 1)))
            )
        return cls(weight, stage, terms)

    def penalty(self, unknown: Tensor) -> float:
        return sum(term.cost(self.stage.block(unknown, name)) for name, term in self.terms)

    def cost(self, x: Tensor) -> float:
        return self.progress.level * self.penalty(self.progress.unknown) if self.progress else 0.0

    def maps(self) -> dict[str, Tensor]:
        """Return the first state's maps, with the `misfit`, and the `rmse` over the baseline."""
        return {name: m[(0,) * (m.ndim - self.stage.ndim)] for name, m in self._maps().items()}

    def units(self) -> dict[str, str]:
        return {name: parameter.unit for name, parameter in self.stage.model.parameters.items()}

    def states(self) -> dict[str, Tensor]:
        """Return those maps in every state, if there are several."""
        maps = self._maps().items()
        return {f"{name}_states": m for name, m in maps if m.ndim > self.stage.ndim}

    def diagnostics(self, x: Tensor) -> dict[str, Tensor | float]:
        return dict(self.states())

    def _maps(self) -> dict[str, Tensor]:
        if self.progress is None:
            return {}
        stage, unknown = self.stage, self.progress.unknown
        baseline = stage.size * stage.block(unknown, "baseline").abs().squeeze(stage.axis)
        maps = stage.model.maps(stage.values(unknown))
        maps |= {"rmse": self.progress.correction / baseline, "misfit": self.progress.misfit}
        return {name: m.where(stage.modelled, torch.nan).float() for name, m in maps.items()}
