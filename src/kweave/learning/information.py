"""How precisely a sampling determines one map, by the Fisher information of the linearized model.

With the Jacobian J of each voxel's signal, coils S, the Fourier transform F and the mask M, the
information on all unknowns is (2/σ²)·Re J′S′F′MFSJ. An undersampled series leaves it singular, so a
Gaussian prior Λ is added, as a reconstruction adds its penalty. The inverse of the sum H bounds
the mean squared error (the Bayesian Cramér-Rao bound).
"""

from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from kweave.operators.coils import Coils
from kweave.operators.differences import Differences
from kweave.operators.fourier.convolution import Convolution
from kweave.operators.fourier.fft import fft
from kweave.operators.linalg import inner, squared_magnitude
from kweave.operators.signal import Jacobian
from kweave.solvers.cg import conjugate_gradients

# The solve ends once so many steps raise the bound by less than this share, or after so many.
_WINDOW, _SETTLED, _MOST_STEPS = 10, 0.005, 300
# A map that is flat in the subject may still vary from voxel to voxel by this share of its size.
_LEAST_VARIATION = 0.02


@dataclass(frozen=True)
class Information:
    """That of one subject's scan.

    Attributes
    ----------
    jacobian, unknowns
        The linearized model, and the (unknown, *space) point at which it holds. The first two are
        the baseline. All are in their typical sizes, which are the prior's deviations.
    maps, deviation
        The coils, and the noise in a sample.
    slopes, region
        The derivatives of the wanted map by the unknowns, and where it is wanted.
    """

    jacobian: Jacobian
    unknowns: Tensor
    maps: Tensor
    deviation: float
    slopes: Tensor
    region: Tensor

    def variance(self, mask: Tensor, probe: Tensor) -> Tensor:
        """Estimate the bound's mean over the region from a `probe` of random signs.

        z′H⁻¹z is the maximum of 2z′u − u′Hu over u. So with u fixed, autograd follows the mask.
        """
        J, ndim, gain = self.jacobian, self.region.ndim, 2 / self.deviation**2
        C, stiffness = self._prior()
        weights, axes = mask.detach().to(self.unknowns), tuple(range(-ndim, 0))
        gram = Convolution(self.region.shape, torch.fft.ifftshift(weights, axes), self.maps)

        def prior(u: Tensor) -> Tensor:
            return u + stiffness * C.gram(u).real

        seen = weights.mean() * Coils(self.maps).energy
        blocks = (gain * seen * J.blocks()).movedim((0, 1), (-2, -1))
        inverse = torch.linalg.inv(blocks + torch.diag(1 + 2 * ndim * stiffness.flatten()))
        z = self.slopes * probe.to(self.slopes) * self.region
        steps = conjugate_gradients(
            lambda u: gain * J.adjoint(gram(J(u))) + prior(u),
            z,
            torch.zeros_like(z),
            lambda r: (inverse * r.movedim(0, -1)[..., None, :]).sum(-1).movedim(-1, 0),
        )
        value = 0.0
        for u in islice(steps, _WINDOW - 1, _MOST_STEPS, _WINDOW):
            value, previous = float(inner(z, u)), value
            if value - previous < _SETTLED * value:
                break
        energy = squared_magnitude(fft(Coils(self.maps, J.out_shape)(J(u)), ndim)).sum(0)
        data = gain * (mask.to(energy) * energy).sum()
        return (2 * inner(z, u) - inner(u, prior(u)) - data) / self.region.sum()

    def _prior(self) -> tuple[Differences, Tensor]:
        """Return differences, and each unknown's weight that gives them the subject's size."""
        C, ndim = Differences(self.region.shape), self.region.ndim
        squares = squared_magnitude(C(self.unknowns)).sum(1)[:, self.region].mean(1)
        return C, (1 / (squares + _LEAST_VARIATION**2)).reshape(-1, *[1] * ndim)
