"""Adam on the error of reconstructions, over a trajectory and the reconstruction's own weights."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from kweave.errors import SolverError
from kweave.learning.limits import Limits
from kweave.learning.parallel import ProcessGroup
from kweave.learning.splines import Spline
from kweave.operators.linalg import squared_magnitude

#: Scans an image along a trajectory and reconstructs it. Returns the result, and that image.
Example = Callable[[Tensor], tuple[Tensor, Tensor]]


class SplineShots(nn.Module):
    """Spline shots, starting as near to `start` as they can.

    Parameters
    ----------
    penalties
        The weights of the excess over the gradient limit and over the slew limit.
    project
        Whether each step ends with the projection of the control points onto the limits.
    """

    def __init__(
        self,
        start: Tensor,
        spline: Spline,
        limits: Limits,
        penalties: tuple[float, float] = (10.0, 10.0),
        project: bool = True,
    ) -> None:
        super().__init__()
        self.spline, self.limits, self.penalties, self.project = spline, limits, penalties, project
        self.control = nn.Parameter(spline.fit(start.double()))
        self.confine()

    def forward(self) -> Tensor:
        return self.spline(self.control)

    def penalty(self) -> Tensor:
        gradient, slew = self.limits.excess(self())
        return self.penalties[0] * gradient + self.penalties[1] * slew

    @torch.no_grad()
    def confine(self) -> None:
        if self.project:
            self.control.copy_(self.limits.project(self.control, self.spline.spacing))
        self.control.clamp_(-math.pi, math.pi)


@dataclass
class Trainer:
    """Minimizes the mean of ‖x̂ − x‖² over examples, plus the shots' penalty.

    Attributes
    ----------
    start
        A playable trajectory, which stays as it is if there are no `shots`.
    network
        The weights of the reconstruction, if it has any.
    rates, half_life
        Adam's step sizes for the shots and for the reconstruction, and the steps that halve them.
    """

    start: Tensor
    shots: SplineShots | None
    network: nn.Module
    rates: tuple[float, float]
    half_life: float | None
    group: ProcessGroup

    def __post_init__(self) -> None:
        self.learned = nn.ModuleList([self.shots or nn.Identity(), self.network])
        self.optimizer = torch.optim.Adam([{"params": [*p.parameters()]} for p in self.learned])

    def playable(self) -> Tensor:
        """Return the present trajectory, projected onto the limits."""
        return self.start if self.shots is None else self.shots.limits.project(self.shots())

    def step(self, number: int, examples: Iterable[Example], batch: int) -> dict[str, float]:
        """Take step `number`, from 0, on this process's share of a batch of `batch` examples."""
        parameters = list(self.learned.parameters())
        for parameter in parameters:
            parameter.grad = torch.zeros_like(parameter)
        trajectory = self.start if self.shots is None else self.shots()
        loss = self.start.new_zeros(1)
        for example in examples:  # one at a time, so that memory does not grow with the batch
            image, truth = example(trajectory)
            error = squared_magnitude(image - truth).sum() / batch
            error.backward(retain_graph=True)  # the examples share the way to the trajectory
            loss += error.detach()
            del image, error
        gradients = [p.grad for p in parameters if p.grad is not None]
        total = self.group.sum(torch.cat([loss, *(g.flatten() for g in gradients)]))
        if not total.isfinite().all():
            raise SolverError(
                f"training produced NaN or infinity at step {number + 1}. Try a smaller rate, a "
                "larger weight or precision=double."
            )
        for own, summed in zip(
            gradients, total[1:].split([g.numel() for g in gradients]), strict=True
        ):
            own.copy_(summed.view_as(own))
        row = {"loss": float(total[0])}
        if self.shots is not None:
            penalty = self.shots.penalty()
            penalty.backward()
            row["penalty"] = float(penalty.detach())
        for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
            group["lr"] = rate * 0.5 ** (number / (self.half_life or math.inf))
        self.optimizer.step()
        if self.shots is not None:
            self.shots.confine()
        return row

    def state(self) -> dict[str, Tensor]:
        """Return a copy of all that the next step depends on."""
        state = {f"learned/{name}": value for name, value in self.learned.state_dict().items()}
        for index, moments in self.optimizer.state_dict()["state"].items():
            state |= {f"adam/{index}/{name}": value for name, value in moments.items()}
        return {name: value.clone() for name, value in state.items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Go on from a `state`."""
        self.learned.load_state_dict(within(state, "learned"))
        moments = {
            index: within(state, f"adam/{index}")
            for index, _ in enumerate(self.learned.parameters())
        }
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})


def within(arrays: Mapping[str, Tensor], folder: str) -> dict[str, Tensor]:
    """Return the arrays whose names start with ``folder/``, without that start."""
    prefix = f"{folder}/"
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
