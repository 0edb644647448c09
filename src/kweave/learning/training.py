"""Adam on the error of reconstructions, over a sampling and the reconstruction's own weights."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from kweave.errors import SolverError
from kweave.learning.limits import ControlLimits, Limits
from kweave.learning.parallel import ProcessGroup
from kweave.learning.splines import Spline
from kweave.operators.kernels.threads import workers
from kweave.operators.linalg import squared_magnitude

#: Gives the loss of one example, from what a `Learnable` returns.
Example = Callable[[Tensor], Tensor]
# So many examples at most are held at once.
_AT_ONCE = 4


def squared_error(image: Tensor, truth: Tensor) -> Tensor:
    return squared_magnitude(image - truth).sum()


def negative_psnr(image: Tensor, truth: Tensor) -> Tensor:
    """Of magnitudes, in dB. Every example counts alike, and an error of phase not at all."""
    return 10 * (((image.abs() - truth.abs()) / truth.abs().max()).square().mean() + 1e-30).log10()


#: By the values of ``task.loss``.
LOSSES = {"squared": squared_error, "psnr": negative_psnr}


def relative_decibels(found: Tensor, target: Tensor) -> Tensor:
    """The squared error relative to the target's energy, in dB. Every example counts alike."""
    scale = 1 / target.abs().max()
    return (
        10
        * (
            squared_error(scale * found, scale * target) / squared_magnitude(scale * target).sum()
        ).log10()
    )


class Learnable(nn.Module):
    """A sampling that training changes. Calling it gives what the examples' losses depend on."""

    def playable(self) -> Tensor:
        """Return the trajectory or the mask that a scanner would take."""
        raise NotImplementedError

    def penalty(self) -> Tensor | None:
        """Return what is added to the examples' mean loss."""
        return None

    def confine(self, optimizer: torch.optim.Optimizer | None = None) -> None:
        """Bring the parameters back into their bounds, after a step of this optimizer."""


class SplineShots(Learnable):
    """Spline shots, starting as near to `start` as they can.

    Parameters
    ----------
    penalties
        The weights of the excess over the gradient limit and over the slew limit.
    project
        Whether each step ends with the projection of the control points onto the limits.
    averaged
        Whether what is projected is the sum of all steps so far, in the metric of Adam's step sizes
        (dual averaging). Projecting each noisy step by itself wears away a curve that lies at its
        limits, since only the steps toward the inside remain.
    turns
        With those of `rotations`, all shots stay copies of the first, which averages the noise of
        their steps.
    """

    overshoot: Tensor | None

    def __init__(
        self,
        start: Tensor,
        spline: Spline,
        limits: Limits,
        penalties: tuple[float, float] = (10.0, 10.0),
        project: bool = True,
        averaged: bool = False,
        turns: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.turns, start = turns, start if turns is None else start[:1]
        self.spline, self.limits, self.penalties, self.project = spline, limits, penalties, project
        self.control_limits = ControlLimits(limits, spline, start)
        self.control = nn.Parameter(spline.fit(start.double()))
        self.register_buffer("overshoot", torch.zeros_like(self.control) if averaged else None)
        self.confine()

    def forward(self) -> Tensor:
        shots = self.spline(self.control)
        if self.turns is None:
            return shots
        return torch.view_as_real(self.turns * torch.view_as_complex(shots))

    def playable(self) -> Tensor:
        return self.limits.project(self())

    def penalty(self) -> Tensor:
        gradient, slew = self.limits.excess(self())
        return self.penalties[0] * gradient + self.penalties[1] * slew

    @torch.no_grad()
    def confine(self, optimizer: torch.optim.Optimizer | None = None) -> None:
        weights = None if optimizer is None or self.overshoot is None else self._metric(optimizer)
        wanted = self.control + (0 if self.overshoot is None else self.overshoot)
        self.control.copy_(self.control_limits.project(wanted, self.project, weights))
        if self.overshoot is not None and weights is not None:
            self.overshoot.copy_(wanted - self.control)
        self.control.clamp_(-math.pi, math.pi)
        if self.turns is not None:  # so that every copy stays inside k-space
            self.control.div_((self.control.norm(dim=-1, keepdim=True) / math.pi).clamp_min(1))

    def _metric(self, optimizer: torch.optim.Optimizer) -> Tensor:
        """Give the axes of each point one step size, and return its inverse, up to a factor."""
        moments: Tensor = optimizer.state[self.control]["exp_avg_sq"]
        moments.copy_(moments.mean(-1, keepdim=True).expand_as(moments))
        roots = moments[..., 0].sqrt()
        return roots + 1e-4 * roots.max() + 1e-30


def rotations(shots: Tensor, limits: Limits) -> Tensor | None:
    """Return the (shot, 1) complex factors that turn the first shot into each, if there are any.

    The limits must be the same at every angle.
    """
    if shots.shape[-1] != 2 or not limits.isotropic:
        return None
    curves = torch.view_as_complex(shots.double().contiguous())
    turns = (curves * curves[0].conj()).sum(1, True).sgn()
    return turns if (curves - turns * curves[0]).norm() <= 0.05 * curves.norm() else None


@dataclass
class Trainer:
    """Minimizes the mean loss over examples, plus the shots' penalty.

    Attributes
    ----------
    start
        A playable trajectory or a mask, which stays as it is if there are no `shots`.
    network
        The weights of the reconstruction, if it has any.
    rates, half_life
        Adam's step sizes for the shots and for the reconstruction, and the steps that halve them.
    side_by_side
        Whether threads may take an example each.
    """

    start: Tensor
    shots: Learnable | None
    network: nn.Module
    rates: tuple[float, float]
    half_life: float | None
    group: ProcessGroup
    side_by_side: bool = False

    def __post_init__(self) -> None:
        self.learned = nn.ModuleList([self.shots or nn.Identity(), self.network])
        self.optimizer = torch.optim.Adam([{"params": [*p.parameters()]} for p in self.learned])

    def playable(self) -> Tensor:
        """Return the present sampling."""
        return self.start if self.shots is None else self.shots.playable()

    def step(self, number: int, examples: Iterable[Example], batch: int) -> dict[str, float]:
        """Take step `number`, from 0, on this process's share of a batch of `batch` examples."""
        parameters = list(self.learned.parameters())
        sampling = self.start if self.shots is None else self.shots()

        def gradient(example: Example) -> Tensor:
            """Return the loss and its gradient. The examples share the way to the sampling."""
            error, free = example(sampling) / batch, [p for p in parameters if p.requires_grad]
            found = iter(torch.autograd.grad(error, free, None, True, materialize_grads=True))
            parts = (next(found) if p.requires_grad else torch.zeros_like(p) for p in parameters)
            return torch.cat([error.detach().view(1).to(sampling), *(g.flatten() for g in parts)])

        total = torch.cat(
            [sampling.new_zeros(1), *(torch.zeros_like(p).flatten() for p in parameters)]
        )
        # On a CPU, an example for each core is faster than all cores for each example.
        examples, cores = list(examples), torch.get_num_threads()
        if self.side_by_side and len(examples) >= cores > 1:
            with workers(min(cores, _AT_ONCE)) as pool:
                total = sum(pool.map(gradient, examples), total)
        else:
            total = sum(map(gradient, examples), total)
        total = self.group.sum(total)
        if not total.isfinite().all():
            raise SolverError(
                f"training produced NaN or infinity at step {number + 1}. Try a smaller rate, a "
                "larger weight or precision=double."
            )
        sizes = [parameter.numel() for parameter in parameters]
        for parameter, summed in zip(parameters, total[1:].split(sizes), strict=True):
            parameter.grad = summed.view_as(parameter).to(parameter, copy=True)
        row = {"loss": float(total[0])}
        if self.shots is not None and (penalty := self.shots.penalty()) is not None:
            penalty.backward()
            row["penalty"] = float(penalty.detach())
        for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
            group["lr"] = rate * 0.5 ** (number / (self.half_life or math.inf))
        self.optimizer.step()
        if self.shots is not None:
            self.shots.confine(self.optimizer)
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
