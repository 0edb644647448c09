"""The head phantom of Shepp and Logan 1974, with the contrast of Toft 1996."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from kweave.operators.base import Shape
from kweave.phantoms.geometry import coordinates, ellipsoid

#: Intensity, radii (x, y, z), centre (x, y, z) and rotation in degrees. y points up.
ELLIPSOIDS = (
    (1.0, (0.69, 0.92, 0.81), (0.0, 0.0, 0.0), 0),
    (-0.8, (0.6624, 0.874, 0.78), (0.0, -0.0184, 0.0), 0),
    (-0.2, (0.11, 0.31, 0.22), (0.22, 0.0, 0.0), -18),
    (-0.2, (0.16, 0.41, 0.28), (-0.22, 0.0, 0.0), 18),
    (0.1, (0.21, 0.25, 0.41), (0.0, 0.35, -0.15), 0),
    (0.1, (0.046, 0.046, 0.05), (0.0, 0.1, 0.25), 0),
    (0.1, (0.046, 0.046, 0.05), (0.0, -0.1, 0.25), 0),
    (0.1, (0.046, 0.023, 0.05), (-0.08, -0.605, 0.0), 0),
    (0.1, (0.023, 0.023, 0.02), (0.0, -0.606, 0.0), 0),
    (0.1, (0.023, 0.046, 0.02), (0.06, -0.605, 0.0), 0),
)


def shepp_logan(shape: Shape) -> Tensor:
    """Draw the phantom in 2D or 3D."""
    *depth, down, right = coordinates(shape)
    image = torch.zeros(shape)
    for intensity, radii, (x0, y0, z0), degrees in ELLIPSOIDS:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        x, y = right - x0, -down - y0
        points = [cos * x + sin * y, cos * y - sin * x, *(z - z0 for z in depth)]
        image += intensity * (ellipsoid(points, [0] * len(shape), radii[: len(shape)]) <= 1)
    return image.clamp_min(0)


def shepp_logan_spectrum(shape: Shape, zoom: Sequence[float]) -> Tensor:
    """Return centred k-space from the analytic transform of each ellipsoid.

    Along each axis the field of view is `zoom` times that of `shepp_logan`. The scale is that of
    the orthonormal FFT, so the image has the phantom's intensities, and a scan's Gibbs ringing.
    """
    from scipy.special import jv  # slow to import, and the drawn phantom does without

    ndim = len(shape)
    steps = (torch.arange(n, dtype=torch.float64) - n // 2 for n in shape)
    *depth, down, right = torch.meshgrid(
        *(math.pi / z * step for z, step in zip(zoom, steps, strict=True)), indexing="ij"
    )
    spectrum = torch.zeros(shape, dtype=torch.complex128)
    for intensity, radii, centre, degrees in ELLIPSOIDS:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        turned = [cos * right - sin * down, -cos * down - sin * right, *depth]
        q = sum((r * k) ** 2 for r, k in zip(radii, turned, strict=False))
        q = torch.as_tensor(q).sqrt().clamp_min(1e-9)
        unit_ball = (2 * math.pi / q) ** (ndim / 2) * torch.from_numpy(jv(ndim / 2, q.numpy()))
        shift = sum(c * k for c, k in zip(centre, [right, -down, *depth], strict=False))
        volume = intensity * math.prod(radii[:ndim])
        spectrum += volume * unit_ball * torch.exp(-1j * torch.as_tensor(shift))
    return spectrum * math.sqrt(math.prod(shape)) / math.prod(2 * z for z in zoom)
