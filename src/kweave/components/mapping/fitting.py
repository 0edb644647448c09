"""From a series of contrasts to maps and flags, for any model of relaxation."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal

import torch
from pydantic import NonNegativeFloat
from torch import Tensor

from kweave.clock import clock
from kweave.components.files import Share
from kweave.components.kinetics import diagnosis
from kweave.components.kinetics.arrays import NamedArray
from kweave.components.mapping import joint
from kweave.errors import InputError
from kweave.io.contrasts import varying
from kweave.io.geometry import Geometry
from kweave.io.tables import csv_file
from kweave.kinetics.maps import MISFIT, Maps, scattered, scores, summary
from kweave.kinetics.separable import Flag, kept
from kweave.mapping.fits import fit_curves, flags_of
from kweave.mapping.frequency import continued
from kweave.mapping.models import Relaxation
from kweave.mapping.series import Series, combined
from kweave.operators.grid import Grid
from kweave.pipeline import Acquisition, Context, Estimate, Findings, Model, Truth
from kweave.pipeline.context import ScanContext
from kweave.pipeline.window import Window

Numbers = list[NonNegativeFloat] | str | None
_REASONS = {
    Flag.AT_LIMIT: "reached a limit, or are uncertain by over a third",
    Flag.UNDETERMINED: "have a time that the contrasts cannot determine",
    Flag.INVALID: "have no value in mapping.b1",
    Flag.MISFIT: "left more than noise unexplained",
}
# Seconds. No scan's times span less.
_SHORTEST_SPAN = 5e-5
# The shares of the voxels from which a fault is the run's, and not theirs.
_MANY, _MOST = 0.25, 0.5


@dataclass(frozen=True)
class Scan:
    """The image's grid and place, and the `values` of the setting that the model varies.

    Before the image is cropped and stacked, `acquisition` says how it will be.
    """

    grid: Grid
    geometry: Geometry
    values: Tensor
    acquisition: Acquisition | None = None


@dataclass
class Mapping(ABC):
    """A model of relaxation, and how to bring data to it."""

    context: Context
    _: KW_ONLY
    method: Literal["voxel", "regularized", "direct"] = "voxel"
    times: Numbers = None
    unit: Literal["s", "ms"] = "s"
    threshold: Share = 0.05
    regions: str | None = None
    weight: NonNegativeFloat = 0.03

    #: The setting that varies, the fewest values that it needs, and its largest in s.
    setting: ClassVar[str]
    fewest: ClassVar[int]
    longest: ClassVar[float]

    @property
    def name(self) -> str:
        return f"mapping={self.context.components['mapping'].name}"

    @abstractmethod
    def model(self, scan: Scan) -> Relaxation:
        """Return the model of real curves."""

    def complex_model(self, scan: Scan, first: Maps) -> Relaxation:
        """Return the model of complex images, given the maps of a first series."""
        return self.model(scan)

    def phase(self, scan: Scan, series: Series) -> tuple[Tensor | None, Maps]:
        """Return the turns of the phase in each voxel of the body, and any maps of them."""
        return None, {}

    def numbers(self, key: str) -> list[float] | None:
        if isinstance(given := getattr(self, key), str):
            return NamedArray(self.context, key, given, Geometry(), "mapping").numbers()
        return None if given is None else list(given)

    def typed(self) -> list[float] | None:
        """Return the user's values of the setting."""
        times = self.numbers("times")
        return times and [time / (1e3 if self.unit == "ms" else 1) for time in times]

    def checked(self, values: list[float]) -> None:
        low, high = min(values), max(values)
        if low < 0 or high > self.longest or high - low < _SHORTEST_SPAN:
            advice = "If they are in ms, add mapping.unit=ms." if high > self.longest else ""
            raise InputError(
                f"the {self.setting.replace('_', ' ')}s run from {low:g} to {high:g} s, which no "
                f"scan for {self.name} does. {advice or 'Give mapping.times in s.'}"
            )

    def settings(self, scan: Scan) -> dict[str, tuple[float, ...]]:
        """Return all that is known of each contrast."""
        stated = {k: v for k, v in scan.grid.contrasts.items() if len(v) == len(scan.values)}
        return stated | {self.setting: tuple(scan.values.tolist())}

    def scan(self, grid: Grid, geometry: Geometry) -> Scan:
        """Return the contrasts of an image on this grid, or say what is wrong with them."""
        words, series = self.setting.replace("_", " ") + "s", grid.axes.strip("czyx")
        if len(series) > 1 or series == "b":
            raise InputError(
                f"{self.name} takes one series of contrasts, but the axes are {grid.axes}. Pick a "
                "frame with data.frame, or average them with data.frame=merge."
            )
        count = grid.lengths.get(series, 1)
        if count < self.fewest:
            raise InputError(
                f"{self.name} needs {self.fewest} or more {words}, but the data have {count}."
                + " If an axis of the array holds them, name it e in data.axes." * (count == 1)
            )
        stated = varying(grid.contrasts)
        if (values := self.typed() or list(stated.get(self.setting, ()))) == []:
            others = f" They differ in {' and '.join(stated)}." * bool(stated)
            raise InputError(
                f"{self.name} needs the {words}, which the data do not state.{others} "
                "Give them as mapping.times."
            )
        if len(values) != count or len(set(values)) < self.fewest:
            raise InputError(
                f"{self.name} needs one of the {words} for each of the {count} contrasts, and "
                f"{self.fewest} or more that differ, but has {values}."
            )
        self.checked(values)
        modelled = {self.setting, *["repetition_time"] * (self.setting == "flip_angle")}
        if others := " and ".join(sorted(stated.keys() - modelled)):
            self.context.warn(f"the contrasts differ in {others}, which {self.name} leaves out.")
        self.settings(scan := Scan(grid, geometry, torch.tensor(values, dtype=torch.float64)))
        return scan

    def image(self, key: str, scan: Scan) -> Tensor:
        """Read the map or the labels of a key onto the scan's grid."""
        if (source := scan.acquisition) is None:
            array = NamedArray(self.context, key, getattr(self, key), scan.geometry, "mapping")
            return array.image(scan.grid.spatial, gaps=True)
        window, place = Window(source.crop, scan.grid.spatial), source.place
        final = Grid.of((place.count, *window.shape) if place.stacked else window.shape)
        values = self.image(key, Scan(final, source.image_geometry, scan.values))
        return window.to_grid(values[place.index] if place.stacked else values, 1.0)

    def check(self, acquisition: Acquisition, truth: Truth | None) -> None:
        """Refuse settings that could not fit the image, before it is reconstructed."""
        scan = self.scan(acquisition.grid, acquisition.geometry)
        self.model(scan := replace(scan, acquisition=acquisition))
        if self.regions is not None:
            self.image("regions", scan)
        if self.context.config["field"]["name"] != "none" and self.setting == "echo_time":
            self.context.note(
                "mapping finds what the field leaves: if a sequence times the samples, only the "
                "frequency and the decay beyond those of field."
            )

    def signal_of(self, acquisition: Acquisition, truth: Truth | None) -> Relaxation:
        """Return the signal model of a scan."""
        return self.model(self.scan(acquisition.grid, acquisition.geometry))

    def stage(self, context: ScanContext, model: Model) -> Model | None:
        """With the direct method, put the signal model into the forward model."""
        if self.method != "direct":
            return None
        joint.refuse_other_methods(context, model)
        first, source = joint.first_estimate(context), context.acquisition
        scan = replace(self.scan(first.grid, first.geometry), acquisition=source)
        maps, flags, _ = self._voxels(scan, self.series(first), self.model(scan))
        signal = self.complex_model(scan, maps)
        return joint.direct(
            context, model, signal, first, joint.start(signal, maps, flags), self.weight
        )

    def series(self, estimate: Estimate) -> Series:
        channels = "c" in estimate.grid.axes
        values = estimate.image.detach().cpu().movedim(int(channels), -1)
        values = values / (float(values.abs().max()) or 1.0)
        return Series.of(combined(values) if channels else values, self.threshold)

    def fit(self, estimate: Estimate) -> Findings:
        """Fit every voxel, and each region's mean curve."""
        started, findings = clock(), self.context.findings
        scan = self.scan(estimate.grid, estimate.geometry)
        if self.method == "direct" and "maps" not in estimate.info:
            raise InputError(
                "mapping.method=direct needs k-space. For images, use mapping.method=regularized."
            )
        if self.method == "voxel" and "mapping.weight" in self.context.choices.typed:
            self.context.note("mapping.weight had no effect: it counts with another method.")
        model, series = self.model(scan), self.series(estimate)
        if not series.body.any():
            raise InputError(f"{self.name} finds no voxel above the noise and mapping.threshold.")
        maps, flags, curves = self._voxels(scan, series, model)
        if self.method == "regularized":
            start = joint.start(model, maps, flags)
            maps |= joint.regularized(self.context, model, curves, flags, start, self.weight)
            flags = _judged(model, maps, flags, flags == Flag.MISFIT)
        elif self.method == "direct":
            maps = _of_direct(estimate, series.body)
            flags = _judged(model, maps, flags, maps["misfit"] > MISFIT)
        for name in maps.keys() - {"frequency", "frequency_se"}:
            maps[name] = maps[name].where(kept(flags), torch.nan)
        if len(scan.values) == len(model.parameters) + 1 and self.method != "direct":
            del maps["misfit"], maps["rmse"]  # as many unknowns as samples leave no residual
        findings.save(flags=flags, **{name: m.float() for name, m in maps.items()})
        grid = scan.grid.with_contrasts(self.settings(scan))
        findings.info |= replace(estimate, grid=grid).layout()
        findings.info["maps"] = [k for k in maps if k != "rmse" and not k.endswith("_se")]
        findings.info["units"] = {model.name: "s", "frequency": "Hz"}
        self._report(scan, model, series, curves, maps, flags)
        findings.metrics |= scores(estimate.exam, maps) if estimate.exam else {}
        findings.metrics["fit_seconds"] = clock() - started
        return findings

    def _voxels(self, scan: Scan, series: Series, model: Relaxation) -> tuple[Maps, Tensor, Tensor]:
        """Return the maps and flags of the plain fit, and the (*space, contrast) signed curves."""
        body, curves = series.body, torch.zeros(series.values.shape, dtype=torch.float64)
        if not body.any():  # as in a slice beyond the object
            return {}, torch.full(body.shape, Flag.BACKGROUND, dtype=torch.uint8), curves
        turns, more = self.phase(scan, series)
        own = model.upright(series.curves(turns))
        known = {name: m[body].where(m[body] > 0, 1.0) for name, m in model.known.items()}
        noise = torch.full_like(own[:, 0], series.noise)
        found, curves[body] = fit_curves(model, own, noise, known, body)
        maps, flags = scattered(found, body)
        for values in model.known.values():
            flags[body & (values <= 0)] = Flag.INVALID
        first = {model.name: maps.pop(model.name)}
        return first | more | maps, flags, curves

    def _report(
        self,
        scan: Scan,
        model: Relaxation,
        series: Series,
        curves: Tensor,
        maps: Maps,
        flags: Tensor,
    ) -> None:
        """Count the flags, and save ``parameters.csv``."""
        context, name, body = self.context, model.name, series.body & (flags != Flag.INVALID)
        findings, regions = context.findings, {"object": body}
        diagnosis.count(context, flags, "voxels", _REASONS)
        findings.metrics["voxels_undetermined"] = findings.metrics.pop("voxels_no_enhancement")
        del findings.metrics["voxels_outside_model"], findings.metrics["voxels_impossible"]
        if self.regions is not None:
            labels = self.image("regions", scan).round().long() * body
            regions = {f"region {k}": labels == k for k in labels.unique().tolist() if k}
            if not regions:
                raise InputError(f"mapping.regions={self.regions} marks no voxel of the object.")
        masks = list(regions.values())
        means = torch.stack([curves[mask].mean(0) for mask in masks])
        noise = torch.tensor([series.noise / int(mask.sum()) ** 0.5 for mask in masks]).double()
        known = {k: torch.stack([m[mask].mean() for mask in masks]) for k, m in model.known.items()}
        found, _ = fit_curves(model, means, noise, known)
        columns = {name: found.parameters[name], f"{name}_se": found.errors[name]}
        columns = {k: v.where(kept(found.flags), torch.nan) for k, v in columns.items()}
        columns |= {"flag": found.flags} | summary({name: maps[name]}, flags, masks)
        rows = zip(regions, *(column.tolist() for column in columns.values()), strict=True)
        findings.files["parameters.csv"] = csv_file([["region", *columns], *rows])
        findings.info["headline"][:1] = [f"{name}_median"]
        if (share := float((flags[body] == Flag.UNDETERMINED).float().mean())) > _MOST:
            context.warn(
                f"the contrasts cannot determine {name} in {share:.0%} of the voxels: the signal "
                "changes too little for its noise. The rest are no fair sample. The mean curve of "
                "a region may still do: see mapping.regions."
            )
        elif kept(flags).any():
            findings.metrics[f"{name}_median"] = float(maps[name].nanmedian())
        if (share := float((flags[body] == Flag.MISFIT).float().mean())) > _MANY:
            context.warn(
                f"{self.name} leaves more than noise unexplained in {share:.0%} of the voxels: see "
                "misfit. Likely causes are times in the wrong order, motion, fat or aliasing."
            )


def _judged(model: Relaxation, maps: Maps, flags: Tensor, misfits: Tensor) -> Tensor:
    """Return the flags of a joint fit. What the plain fit could not take stays out."""
    own = flags_of(model, maps, maps[f"{model.name}_se"], misfits)
    return own.where((flags != Flag.BACKGROUND) & (flags != Flag.INVALID), flags)


def _of_direct(estimate: Estimate, body: Tensor) -> Maps:
    """Return the solver's maps. With few contrasts, its residual understates the noise."""
    maps = {k: torch.from_numpy(estimate.arrays[k]) for k in estimate.info["maps"]}
    gain = max(estimate.metrics.get("noise", 0) / (estimate.metrics.get("residual") or 1), 1)
    maps |= {name: gain * m for name, m in maps.items() if name.endswith("_se")}
    maps["misfit"] = maps["misfit"] / gain
    if (field := maps.get("frequency")) is not None:
        known = body & field.isfinite()
        maps["frequency"] = torch.from_numpy(continued(field.numpy(), known.numpy()))
        maps["frequency_se"] = maps["frequency_se"].where(known, torch.nan)
    return maps
