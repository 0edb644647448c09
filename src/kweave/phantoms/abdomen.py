"""An upper abdomen that breathes and takes up contrast.

The organs are solids, drawn anew at the coordinates that each pixel had when exhaled, so no image
is ever interpolated. Lengths are in millimetres: z runs down, y to the back and x to the patient's
left. A 2D image is the coronal plane y = 0.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kweave.kinetics import Exam, Input, SpoiledGradientEcho, dual_input, population, tofts
from kweave.operators.base import Shape
from kweave.phantoms.breathing import Pose, Subject
from kweave.phantoms.geometry import coordinates, ellipsoid
from kweave.phantoms.texture import Family, mottle

STILL, AORTA, PORTAL, LIVER, LESION, CORTEX, MEDULLA, SPLEEN = range(8)
# Seconds, at 3 T. The tissues that do not enhance differ by their share of the first layer.
_T1 = torch.tensor([0.4, 1.65, 1.65, 0.8, 1.2, 1.15, 1.55, 1.3], dtype=torch.float64)
_LIVER = {"k1a": 0.3, "k1p": 1.0, "k2": 4.0, "tau_a": 1.0, "tau_p": 2.0}
# With texture, these lie between their value over this factor and their value times it.
_SPREAD = {"k1a": 2.0, "k1p": 1.6, "k2": 1.4}
_HEMATOCRIT = 0.42
_SEQUENCE = SpoiledGradientEcho(repetition_time=4e-3, flip_angle=12.0)

Points = Sequence[Tensor]
Vessel = tuple[np.ndarray, np.ndarray, float]


def abdomen(
    fov: Sequence[float],
    duration: float,
    arrival: float,
    amplitude: float = 0.02,
    seed: int = 0,
    texture: bool = False,
) -> Subject:
    """Return the object, whose diaphragm sinks by `amplitude` metres in a mean breath.

    `seed` varies the vessels, the bowel, the lesion and the places of the organs. With `texture`,
    it also varies the density of all tissue but blood, and the liver's k1a, k1p and k2.
    """
    aif = Input.of(population, max(duration, arrival) + 10, arrival)
    portal = aif.transported(transit=12.0, delay=4.0)

    def curves(times: Tensor) -> Tensor:
        concentrations = [
            torch.zeros_like(times),
            (1 - _HEMATOCRIT) * aif(times),
            (1 - _HEMATOCRIT) * portal(times),
            dual_input(times, aif, portal, **_LIVER),
            dual_input(times, aif, portal, 0.9, 0.2, 3.0, 1.0, 2.0),
            tofts(times, aif, 1.5, 3.0, vp=0.1, delay=1.0),
            tofts(times, aif, 0.5, 0.6, delay=6.0),
            tofts(times, aif, 1.0, 3.0, delay=2.0),
        ]
        return _SEQUENCE.signal(torch.stack(concentrations), _T1[:, None], m0=8.0)

    exam = Exam(None, arrival, _SEQUENCE, _T1, None, aif, portal, _HEMATOCRIT, truth=_LIVER)
    layers = partial(_draw, fov=fov, amplitude=1000 * amplitude, seed=seed)
    regions = {"liver": LIVER, "portal vein": PORTAL, "aorta": AORTA}
    if not texture:
        return Subject(layers, curves, regions, exam)

    def liver(times: Tensor, *levels: Tensor) -> Tensor:
        concentration = dual_input(times, aif, portal, **(_LIVER | _rates(levels)))
        return _SEQUENCE.signal(concentration, float(_T1[LIVER]), m0=8.0)

    family = Family(liver, torch.linspace(arrival, float(aif.time[-1]), 100, dtype=torch.float64))

    def origins(shape: Shape, pose: Pose) -> Tensor:
        return torch.stack(_origins(_points(shape, fov), pose, 1000 * amplitude, shape))

    def textured(shape: Shape, pose: Pose) -> Tensor:
        """The liver's departures from its typical curve follow as further layers."""
        tissues = layers(shape, pose, texture=True)
        own = tissues[LIVER] > 0
        shares = family.shares(_perfusion(list(origins(shape, pose)[:, own]), seed))
        departures = tissues.new_zeros(len(shares), *shape)
        departures[:, own] = tissues[LIVER, own] * shares
        return torch.cat([tissues, departures])

    return Subject(
        textured,
        lambda times: torch.cat([curves(times), family.modes(times)]),
        regions,
        exam,
        tissues=layers,
        maps=lambda shape, pose: _rates(_perfusion(list(origins(shape, pose)), seed)),
    )


def _perfusion(points: Points, seed: int) -> Tensor:
    """Return a level from −1 to 1 for each of the liver's rates, at points when exhaled."""
    rng = np.random.default_rng([seed, 1])
    return torch.stack([torch.tanh(0.5 * mottle(points, rng, (25, 120))) for _ in _SPREAD])


def _rates(levels: Iterable[Tensor]) -> dict[str, Tensor]:
    return {k: _LIVER[k] * _SPREAD[k] ** level for k, level in zip(_SPREAD, levels, strict=True)}


def displacement(points: Points, pose: Pose, amplitude: float) -> list[Tensor]:
    """Return how far the tissue now at `points` has come since it was exhaled.

    The diaphragm sinks most, and more on the right. The organs also spread sideways and move
    forward, through the coronal plane, on different paths in and out.
    """
    z, y, x = points
    down = (0.55 + 0.45 * torch.sigmoid((15 - z) / 22)) * (0.9 - 0.1 * torch.tanh(x / 40))
    down = (
        down * (1 + 0.1 * torch.tanh(y / 60)) * (pose.depth - 0.08 * pose.lag * torch.tanh(z / 50))
    )
    forward = (0.15 * pose.depth + 0.06 * pose.lag) * torch.exp(-((x / 170) ** 2))
    sideways = 0.1 * pose.depth * torch.sin(x * np.pi / 150) + 0.05 * pose.lag * torch.cos(x / 100)
    return [amplitude * down, -amplitude * forward, amplitude * sideways]


class _Canvas:
    """Paints solids, given by their signed distance, over each other with edges a pixel wide."""

    def __init__(self, shape: Sequence[int], pixel: float) -> None:
        self.layers, self.pixel = torch.zeros(len(_T1), *shape), pixel

    def cover(self, distance: Tensor) -> Tensor:
        return (0.5 - distance / self.pixel).clamp(0, 1)

    def paint(self, distance: Tensor, layer: int, density: float = 1.0) -> None:
        cover = self.cover(distance)
        self.layers *= 1 - cover
        self.layers[layer] += density * cover


def _points(shape: Shape, fov: Sequence[float]) -> list[Tensor]:
    points = [500 * length * p for length, p in zip(fov, coordinates(shape), strict=True)]
    if len(shape) == 2:
        points.insert(1, torch.zeros(()))
    return points


def _origins(points: Points, pose: Pose, amplitude: float, shape: Shape) -> list[Tensor]:
    moves = displacement(points, pose, amplitude)
    return [(p - move).expand(shape) for p, move in zip(points, moves, strict=True)]


def _draw(
    shape: Shape,
    pose: Pose,
    fov: Sequence[float],
    amplitude: float,
    seed: int,
    texture: bool = False,
) -> Tensor:
    points = _points(shape, fov)
    pixel = float(np.mean([1000 * length / n for length, n in zip(fov, shape, strict=True)]))
    z, y, x = points
    body = _Canvas(shape, pixel)
    skin = _solid([y, x / (1 - 0.04 * torch.tanh(z / 70))], (-15, 0), (125, 180))
    body.paint(skin, STILL, 0.85)
    body.paint(skin + 8, STILL, 0.4)
    between = (z + 0.25 * y) % 27 - 13.5
    ribs = torch.maximum(_solid([between, skin], (0, -15), (7, 4)), z - 60)
    body.paint(ribs - 1.5, STILL, 0.05)
    body.paint(ribs, STILL, 0.7)

    # The organs slide along the wall.
    cavity = body.cover(skin + 23)
    inside = cavity > 0
    origins = [p[inside] for p in _origins(points, pose, amplitude, shape)]
    organs = _organs(origins, pixel, np.random.default_rng(seed))
    body.layers *= 1 - cavity
    if texture:
        wall = body.layers[STILL] > 0
        body.layers[STILL, wall] *= _grain([p.expand(shape)[wall] for p in points], pixel, seed)
        organs[[STILL, LIVER, LESION, CORTEX, MEDULLA, SPLEEN]] *= _grain(origins, pixel, seed)
    body.layers[:, inside] += cavity[inside] * organs

    spine = _solid([y, x], (48, 0), (20, 22))
    body.paint(spine, STILL, 0.6)
    body.paint(torch.maximum(spine, (z % 32 - 16).abs() - 3), STILL, 0.25)
    body.paint(_solid([y - z**2 / 1500, x + z / 25], (1, 14), (11, 11)), AORTA)
    return body.layers


def _grain(points: Points, pixel: float, seed: int) -> Tensor:
    """Return the factor on a tissue's density."""
    return torch.exp(0.12 * mottle(points, np.random.default_rng([seed, 2]), (5, 60), pixel))


def _organs(points: Points, pixel: float, rng: np.random.Generator) -> Tensor:
    """Return the layers at a list of points, when exhaled."""
    z, y, x = points
    canvas = _Canvas(z.shape, pixel)

    def organ(centre: Sequence[float], radii: Sequence[float], at: Points = points) -> Tensor:
        return _solid(at, centre + rng.uniform(-3, 3, 3), radii * rng.uniform(0.94, 1.06, 3))

    sag = (y + 10) ** 2 / 260
    dome = torch.minimum(-74 + (x + 62) ** 2 / 210, -58 + (x - 78) ** 2 / 190) + sag
    lungs = (z - dome) / 1.3
    canvas.layers[STILL] = 0.06
    canvas.paint(organ((-92, -30, 28), (42, 52, 55)), STILL, 0.45)
    canvas.paint(organ((-92, -30, 28), (30, 40, 42)), AORTA, 0.9)
    canvas.paint(-lungs, STILL, 0.22)
    for _ in range(16):
        centre = rng.uniform((35, -80, -130), (115, 15, 135))
        loop = _solid(points, centre, rng.uniform((9, 20, 10), (15, 45, 24)))
        canvas.paint(loop, SPLEEN, 0.7)
        canvas.paint(loop + 4, STILL, rng.uniform(0.05, 0.5))
    stomach = torch.maximum(organ((-18, -22, 64), (36, 44, 32)), 3 - lungs)
    canvas.paint(stomach, SPLEEN, 0.8)
    canvas.paint(stomach + 5, STILL, 0.3)
    canvas.paint(torch.maximum(organ((-18, 10, 122), (42, 48, 27)), 2 - lungs), SPLEEN)

    right_lobe = organ((-30, -15, -92), (82, 90, 74), [z + 0.35 * (x + 92), y, x])
    liver = torch.minimum(right_lobe, organ((-42, -30, -20), (42, 58, 66)))
    liver = torch.maximum(liver, 1 - lungs)
    canvas.paint(liver, LIVER)
    lesion = rng.uniform((-45, -2, -125), (-15, 2, -95))
    canvas.paint(torch.maximum(_solid(points, lesion, (9, 9, 9)), liver), LESION)
    hilum, near = np.array([2.0, 0.0, -42.0]), (liver < pixel).nonzero()[:, 0]
    trunks = [(-0.9, 0, -0.5), (-0.1, 0, -1.0), (-0.85, -0.4, 0.4)]
    tree = [branch for heading in trunks for branch in _tree(hilum, np.array(heading), rng)]
    veins = _tubes(points, [(np.array([62.0, -6.0, -12.0]), hilum, 6.5)])
    branches = torch.maximum(_tubes([p[near] for p in points], tree), liver[near] + 3)
    veins[near] = torch.minimum(veins[near], branches)

    for side, height in ((-1, 62), (1, 48)):
        tilted = [z - height, y - 8, side * x - 76 - 0.25 * (z - height)]
        tilted = [p + shift for p, shift in zip(tilted, rng.uniform(-3, 3, 3), strict=True)]
        kidney = _solid(tilted, (0, 0, 0), (44, 26, 26))
        canvas.paint(kidney - 4, STILL, 0.22)
        canvas.paint(kidney, CORTEX)
        pyramids = -0.4 - torch.cos(8 * torch.atan2(tilted[0] / 1.6, tilted[2]))
        canvas.paint(torch.maximum(kidney + 6, 3 * pyramids), MEDULLA)
        canvas.paint(_solid(tilted, (0, 0, -13), (15, 10, 15)), STILL, 0.22)
    canvas.paint(veins, PORTAL)
    return canvas.layers


def _solid(points: Points, centre: Iterable[float], radii: Iterable[float]) -> Tensor:
    """Return the distance from an ellipsoid's surface, to first order. It is negative inside."""
    centre, radii = list(centre), list(radii)
    level = ellipsoid(points, centre, radii) + 1e-6
    slope = ellipsoid(points, centre, [r**2 for r in radii]) + 1e-6 / min(radii)
    return level * (level - 1) / slope


def _tree(
    start: np.ndarray, heading: np.ndarray, rng: np.random.Generator, level: int = 0
) -> Iterator[Vessel]:
    """Yield a vessel and its branches, which lie near the coronal plane but cross it."""
    heading = heading / np.linalg.norm(heading)
    end = start + heading * 30 * 0.8**level * rng.uniform(0.8, 1.2)
    yield start, end, 4.5 * 0.72**level
    for turn in (-0.6, 0.6) if level < 3 else ():
        sideways = turn * np.array([-heading[2], 0, heading[0]])
        yield from _tree(end, heading + sideways + rng.normal(0, 0.15, 3), rng, level + 1)


def _tubes(points: Points, vessels: Sequence[Vessel]) -> Tensor:
    positions, nearest = torch.stack(list(points)), torch.full_like(points[0], torch.inf)
    for first, last, radius in vessels:
        offsets = positions - torch.from_numpy(first).float()[:, None]
        axis = torch.from_numpy(last - first).float()
        along = (axis @ offsets / axis.square().sum()).clamp(0, 1)
        distance = (offsets - axis[:, None] * along).square().sum(0).sqrt()
        nearest = torch.minimum(nearest, distance - radius)
    return nearest
