"""The options of ``kinetics``: from a series or curves to parameters, maps and flags."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor

from kweave.clock import clock
from kweave.components.kinetics import joint
from kweave.components.kinetics.exam import HEMATOCRIT, Description, Fraction
from kweave.components.registration import Motion
from kweave.errors import InputError
from kweave.io.curves import Curves
from kweave.io.tables import csv_file
from kweave.kinetics import Exam, Fit, Flag, Input, dual_input, fit_dual_input, fit_tofts, tofts
from kweave.kinetics.exam import time_courses
from kweave.kinetics.models import LiverSignal, ToftsSignal, Tracer
from kweave.kinetics.scores import agreement
from kweave.operators.grid import Grid
from kweave.operators.signal import Label
from kweave.pipeline import Acquisition, Estimate, Findings, Model, Reconstruction, Truth
from kweave.pipeline.window import Window

_REASONS = {
    Flag.AT_LIMIT: "reached a limit of kinetics.rates or kinetics.max_delay",
    Flag.NO_ENHANCEMENT: "fit the model no better than a constant",
    Flag.INVALID: "had no valid concentration",
    Flag.MISFIT: "left more than noise unexplained",
}

# The curves whose parameters also become metrics, and so columns of a sweep's table.
_MOST_LABELS = 20
_MOST_VALUES = 2**22
# A voxel's residual may be this many times what noise would leave.
_MISFIT = 2.5
# The keys that only the methods with a penalty have use for.
_JOINT_KEYS = ("weight", "penalty", "motion_weight", "bounds", "segmentation", "rank", "ordered")


@dataclass(kw_only=True)
class Kinetics(Description, ABC):
    """A tracer model, and how to bring data to it."""

    rates: tuple[PositiveFloat, PositiveFloat]
    max_delay: Annotated[float, Field(ge=0, le=120)]
    threshold: Fraction
    method: Literal["voxel", "regularized", "direct"] = "voxel"
    weight: NonNegativeFloat = 0.03
    penalty: Literal["joint", "separate"] = "joint"
    motion_weight: NonNegativeFloat = 3.0
    bounds: dict[str, tuple[NonNegativeFloat, NonNegativeFloat]] | None = None
    rank: Annotated[int, Field(ge=2)] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        typed = self.job.result.info.get("typed", ())
        idle = [key for key in typed if key.removeprefix("kinetics.") in _JOINT_KEYS]
        if idle and self.method == "voxel":
            self.job.note(
                f"{', '.join(idle)} had no effect: it counts with kinetics.method=regularized "
                "or direct."
            )
        if "kinetics.m0" in typed and self.method != "voxel":
            self.job.note(
                f"kinetics.method={self.method} finds M0 itself, but for regions' curves."
            )

    @abstractmethod
    def signal_model(self, exam: Exam) -> Tracer:
        """Return the model for all voxels at once, given an exam whose inputs are functions."""

    @abstractmethod
    def solve(self, exam: Exam, curves: Tensor) -> Fit:
        """Fit concentration curves, given an exam whose inputs are functions."""

    @abstractmethod
    def predict(self, exam: Exam, parameters: dict[str, Tensor]) -> Tensor:
        """Return the curves that the parameters stand for."""

    def tracer(self, exam: Exam) -> Tracer:
        """Return the `signal_model` within the user's bounds."""
        tracer = self.signal_model(exam)
        parameters = dict(tracer.parameters)
        for name, (low, high) in (self.bounds or {}).items():
            if name not in parameters or low > high:
                raise InputError(
                    f"kinetics.bounds needs [lowest, highest] for any of {', '.join(parameters)}, "
                    f"but has {[low, high]} for {name}."
                )
            own = parameters[name]
            high = min(high, own.high) if own.unit == "s" else high  # the tables end there
            parameters[name] = replace(own, low=max(low, own.low), high=max(high, own.low))
        tracer.parameters = parameters
        return tracer

    def prepare(self, grid: Grid, known: Exam | None, whole: bool = True) -> Exam:
        """Return the exam of a series on this grid, or say what is missing."""
        if "t" not in grid.axes:
            raise InputError(
                f"a fit needs a series in time, but the image has the axes {grid.axes}. Name the "
                "time axis, as in data.axes=tyx, or simulate one with lesion=moderate."
            )
        return self.exam(known, grid.shape[grid.axes.index("t")], grid.spatial if whole else None)

    def check(self, acquisition: Acquisition, truth: Truth | None, **_: object) -> None:
        """Refuse settings that could not fit the image, before it is reconstructed."""
        crop, shape = acquisition.crop, acquisition.grid.spatial
        whole = (crop is None or crop.shape == shape) and not acquisition.place.stacked
        self.prepare(acquisition.grid, (truth and truth.exam) or acquisition.exam, whole)

    def stage(
        self,
        model: Model,
        acquisition: Acquisition,
        truth: Truth | None,
        findings: Findings,
        reconstruction: Reconstruction,
        registration: Callable[[], Motion],
        **_: object,
    ) -> Model | None:
        """With the direct method, put the tracer into the forward model."""
        if self.method != "direct":
            return None
        exam = self._on_grid(acquisition, truth)
        return joint.direct(self, exam, model, acquisition, reconstruction, registration, findings)

    def examples(self, model: Model, acquisition: Acquisition, truth: Truth | None) -> Tensor:
        """Return (curve, time) signals of the model. Vessels are measured in a first image."""
        exam = self._on_grid(acquisition, truth)
        if exam.vessels:
            first = time_courses(model.image(model.first_image()), model.image_grid)
            exam = exam.with_measured_inputs(first, rough=True)
        return self.tracer(exam).examples(self.job.rng("basis"))

    def _on_grid(self, acquisition: Acquisition, truth: Truth | None) -> Exam:
        """Return the exam on the grid of a slice's solve. Its maps are given on the image's."""
        grid, place = acquisition.grid, acquisition.place
        window = Window(acquisition.crop, grid.spatial)
        shape = (place.count, *window.shape) if place.stacked else window.shape
        known = (truth and truth.exam) or acquisition.exam
        exam = self.exam(known, grid.shape[grid.axes.index("t")], shape)

        def own(values: Tensor) -> Tensor:
            outside = torch.nan if values.is_floating_point() else 0
            outside = Label.FREE if values.dtype == torch.uint8 else outside
            return window.to_grid((values[place.index] if place.stacked else values).cpu(), outside)

        exam = exam.mapped(own)
        if empty := [name for name, mask in exam.vessels.items() if not mask.any()]:
            raise InputError(
                f"the mask in kinetics.{empty[0]} misses slice {place.index}, and each slice is "
                "solved alone. Measure the input in one that has the vessel, with data.slice, "
                f"and give that run's input.csv as kinetics.{empty[0]}."
            )
        return exam

    def fit(self, estimate: Estimate) -> Findings:
        """Fit every voxel and each region's mean curve, in the first breathing state."""
        grid, reference = estimate.grid, estimate.reference
        exam = self.prepare(grid, estimate.exam)
        started, courses = clock(), time_courses(estimate.image, grid)
        signal = courses.abs() if courses.is_complex() else courses
        level = signal.abs().mean(-1)
        share = 0.0 if exam.values == "concentration" else self.threshold
        body = level >= share * float(np.percentile(level, 99.9))
        measured, vessels = self._with_inputs(exam, estimate, courses), exam.vessels
        if self.method == "voxel":
            maps, flags = self._by_voxel(measured, signal, body)
        else:
            found: Findings = estimate
            if self.method == "regularized":
                found = joint.regularized(self, measured, estimate, body)
                self.findings.arrays |= found.arrays
            elif "maps" not in estimate.info:
                raise InputError(
                    "kinetics.method=direct needs k-space. For a series of images, use "
                    "kinetics.method=regularized."
                )
            maps = {name: torch.from_numpy(found.arrays[name]) for name in found.info["maps"]}
            maps, flags = self._flagged(measured, maps, body)
        exam = measured
        self.findings.save(flags=flags, **maps)
        self.findings.info["maps"] = [name for name in maps if name != "rmse"]
        self._count(flags, "voxels", started)
        if vessels:
            assert exam.time is not None
            columns = {"time": exam.time} | {k: getattr(exam, k)(exam.time) for k in vessels}
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            self.findings.files["input.csv"] = csv_file([columns, *rows])
        if not (regions := exam.regions) and (fitted := flags <= Flag.AT_LIMIT).any():
            rise = (signal - signal[..., :1]).mean(-1).where(fitted, -torch.inf)
            regions = {"strongest voxels": fitted & (rise >= np.percentile(rise[fitted], 95))}
        if regions := {name: mask.cpu() for name, mask in regions.items() if mask.any()}:
            means = torch.stack([exam.mean_curve(courses, mask) for mask in regions.values()])
            self._report(exam, list(regions), means, self.solve(exam, means))
            if reference is not None:
                truth = time_courses(reference, grid)
                means = torch.stack([exam.mean_curve(truth, mask) for mask in regions.values()])
                self.findings.save(curves_true=means)
        self._score(exam, maps)
        self._keep_curves(exam, signal, maps, flags)
        return self.findings

    def _with_inputs(self, exam: Exam, estimate: Estimate, courses: Tensor) -> Exam:
        """Measure the inputs, or take those that the direct method has measured."""
        if self.method != "direct" or not exam.vessels or "maps" not in estimate.info:
            return exam.with_measured_inputs(courses)
        assert exam.time is not None
        curves = {k: np.atleast_2d(estimate.arrays[k]).mean(0) for k in exam.vessels}
        inputs: dict[str, Any] = {k: Input(exam.time, torch.tensor(c)) for k, c in curves.items()}
        return replace(exam, **inputs)

    def _by_voxel(
        self, exam: Exam, signal: Tensor, body: Tensor
    ) -> tuple[dict[str, Tensor], Tensor]:
        voxels = self.solve(exam, exam.concentration(signal, body))
        flags = torch.full(body.shape, Flag.BACKGROUND, dtype=torch.uint8)
        flags[body] = voxels.flags
        blank, values = torch.full(body.shape, torch.nan), voxels.parameters | {"rmse": voxels.rmse}
        return {name: blank.masked_scatter(body, v.float()) for name, v in values.items()}, flags

    def _flagged(
        self, exam: Exam, maps: dict[str, Tensor], body: Tensor
    ) -> tuple[dict[str, Tensor], Tensor]:
        """Flag the maps of a signal model, and blank the values that mean nothing."""
        tracer, flags = self.tracer(exam), torch.full(body.shape, Flag.FITTED, dtype=torch.uint8)
        unknowns = tracer.unknowns(maps)
        for name, parameter in tracer.parameters.items():
            if parameter.high > parameter.low:
                flags[unknowns[name] >= (1 - 1e-6) * parameter.high] = Flag.AT_LIMIT
        inflow = sum(maps[name] for name in ("ktrans", "vp", "k1a", "k1p") if name in maps)
        flags[inflow == 0] = Flag.NO_ENHANCEMENT
        flags[maps["misfit"] > _MISFIT] = Flag.MISFIT
        flags[maps["misfit"].isnan()] = Flag.OUTSIDE_MODEL
        for known in (exam.t1, exam.b1):
            if isinstance(known, Tensor) and exam.sequence is not None:
                flags[known.isnan().cpu()] = Flag.INVALID
        flags[~body] = Flag.BACKGROUND
        step = torch.full((1,), 1e-3).double()  # mM, to turn a change of signal into one of those
        slope = (tracer.signal(step, {k: m.cpu() for k, m in tracer.known.items()}) - 1) / step
        maps["rmse"] = (maps["rmse"] / slope).float()
        blank = (flags == Flag.INVALID) | (flags == Flag.BACKGROUND)
        return {name: m.masked_fill(blank, torch.nan) for name, m in maps.items()}, flags

    def _score(self, exam: Exam, maps: dict[str, Tensor]) -> None:
        """Compare the voxels of the first region with their truth."""
        if (region := next(iter(exam.regions.values()), None)) is None or not region.any():
            return
        uniform = {name: torch.full(region.shape, value) for name, value in exam.truth.items()}
        scores: dict[str, float] = {}
        for name, truth in (uniform | exam.true_maps).items():
            inside = region.cpu() & truth.cpu().isfinite()
            if name in maps and (true := truth.cpu()[inside]).any():
                # A volume fraction cannot exceed 1, whichever method has fitted it.
                values = maps[name].clamp_max(1) if name in ("ve", "vp") else maps[name]
                found = agreement(values[inside], true)
                scores |= {f"{name}_{kind}": value for kind, value in found.items()}
        self.findings.metrics |= scores
        self.findings.save(
            **{f"{k}_true": m.float() for k, m in exam.true_maps.items() if k in maps}
        )
        if exam.true_maps:
            first = [name for name in scores if name.endswith("_voxel_error")][:3]
            self.findings.info["headline"] = [*first, "nrmse", "voxels_flagged", "solve_seconds"]

    def _keep_curves(
        self, exam: Exam, signal: Tensor, maps: dict[str, Tensor], flags: Tensor
    ) -> None:
        """Save each voxel's curve and its fit for the report's viewer, unless they are many."""
        if signal.numel() > _MOST_VALUES:
            return
        tracer, fitted = self.signal_model(exam), (flags <= Flag.AT_LIMIT) | (flags == Flag.MISFIT)
        values = {k: m[fitted].double().nan_to_num(1e-9)[:, None] for k, m in maps.items()}
        curves = torch.full((2, *signal.shape), torch.nan)
        curves[0, fitted] = exam.concentration(signal, fitted).float()
        curves[1, fitted] = tracer.concentration(tracer.unknowns(values))[:, 0].float()
        measured, model = curves.movedim(-1, 1)
        self.findings.save(concentration=measured, concentration_fitted=model)

    def fit_table(self, table: Curves) -> Findings:
        """Fit each tissue of a file, on the samples that it has."""
        if self.method != "voxel":
            raise InputError(f"kinetics.method={self.method} needs images, but these are curves.")
        started, time = clock(), torch.from_numpy(table.time)
        if time[-1] - time[0] < 20:
            self.job.note(f"the curves last {time[-1] - time[0]:g} s: is their time in minutes?")
        inputs = {k: Input(time, torch.from_numpy(v)) for k, v in table.inputs.items()}
        if self.values is None and (self.t1, self.flip_angle, self.repetition_time) == (None,) * 3:
            self.values = "concentration"
        known = Exam(
            time, aif=inputs.get("aif"), portal=inputs.get("portal"), hematocrit=HEMATOCRIT
        )
        exam = self.exam(known, len(time), ())
        measured = torch.from_numpy(np.stack(list(table.tissues.values())))
        curves = exam.concentration(measured)
        found = self.solve(exam, curves)
        for k, present in enumerate(measured.isfinite()):
            if not present.all() and present.sum() > len(found.parameters) + 1:
                self.job.note(f"{list(table.tissues)[k]} has blank cells, which the fit left out.")
                rest = self.solve(replace(exam, time=time[present]), curves[k, present])
                found.rmse[k], found.flags[k] = rest.rmse, rest.flags
                for name, values in found.parameters.items():
                    values[k] = rest.parameters[name]
        self._count(found.flags, "curves", started)
        self._report(exam, list(table.tissues), curves, found)
        return self.findings

    def _count(self, flags: Tensor, what: str, started: float) -> None:
        findings, counts = self.findings, flags.flatten().bincount(minlength=len(Flag)).tolist()
        findings.metrics["fit_seconds"] = clock() - started
        findings.metrics |= {f"{what}_{flag.name.lower()}": counts[flag] for flag in Flag}
        findings.metrics[f"{what}_flagged"] = sum(counts[flag] for flag in _REASONS)
        findings.info["headline"] = ["nrmse", f"{what}_fitted", f"{what}_flagged", "solve_seconds"]
        faults = [f"{counts[f]} {why} (flag {f})" for f, why in _REASONS.items() if counts[f]]
        if faults:
            self.job.note(
                f"of {sum(counts) - counts[Flag.BACKGROUND]} {what}, {', '.join(faults)}."
            )

    def _report(self, exam: Exam, labels: list[str], curves: Tensor, found: Fit) -> None:
        """Save ``parameters.csv``, the curves, and the first one's errors."""
        findings = self.findings
        columns = self._columns(found) | {"rmse": found.rmse, "flag": found.flags}
        rows = zip(labels, *(column.tolist() for column in columns.values()), strict=True)
        cells = ([label, *(_rounded(value) for value in values)] for label, *values in rows)
        findings.files["parameters.csv"] = csv_file([["label", *columns], *cells])
        assert exam.time is not None
        inputs = {k: v(exam.time) for k in ("aif", "portal") if (v := getattr(exam, k)) is not None}
        # A parameter that has no bearing on its curve is NaN.
        fitted = self.predict(exam, {k: v.nan_to_num() for k, v in found.parameters.items()})
        fitted[found.flags > Flag.AT_LIMIT] = torch.nan
        self.findings.save(time=exam.time, curves=curves, curves_fitted=fitted, **inputs)
        findings.info["curves"] = {"labels": labels, "relative": exam.values == "enhancement"}
        first = {name: float(values[0]) for name, values in found.parameters.items()}
        errors = {
            f"{name}_error": abs(first[name] / truth - 1)
            for name, truth in exam.truth.items()
            if name in first and truth
        }
        if errors or len(labels) == 1:
            findings.metrics |= first | errors
            findings.info["headline"] = [*list(errors or first)[:3], *findings.info["headline"]]

        if len(labels) > 1:
            each = {
                f"{name}[{label}]": float(values[k])
                for k, label in enumerate(labels[:_MOST_LABELS])
                for name, values in found.parameters.items()
            }
            findings.metrics |= each
            findings.info["headline"] = [*findings.info["headline"], *list(each)[:3]]

    def _columns(self, found: Fit) -> dict[str, Tensor]:
        return found.parameters


class Tofts(Kinetics):
    extended = False

    def signal_model(self, exam: Exam) -> Tracer:
        return ToftsSignal(exam, self.rates, self.max_delay, self.extended)

    def solve(self, exam: Exam, curves: Tensor) -> Fit:
        assert exam.time is not None and isinstance(exam.aif, Input)
        return fit_tofts(exam.time, curves, exam.aif, self.extended, self.rates, self.max_delay)

    def predict(self, exam: Exam, parameters: dict[str, Tensor]) -> Tensor:
        assert exam.time is not None and isinstance(exam.aif, Input)
        return tofts(exam.time, exam.aif, **{k: v for k, v in parameters.items() if k != "ve"})

    def _columns(self, found: Fit) -> dict[str, Tensor]:
        """Both Tofts models write the same columns. The plain one has no plasma."""
        return found.parameters | {"vp": found.parameters.get("vp", 0 * found.parameters["ve"])}


class ExtendedTofts(Tofts):
    extended = True


@dataclass(kw_only=True)
class DualInput(Kinetics):
    ordered: bool = False

    def signal_model(self, exam: Exam) -> Tracer:
        return LiverSignal(exam, self.rates, self.max_delay, self.ordered)

    def exam(self, known: Exam | None, frames: int, shape: tuple[int, ...] | None) -> Exam:
        exam = super().exam(known, frames, shape)
        if exam.portal is None:
            raise InputError(
                "kinetics=dual_input needs the portal vein's curve: a column named portal, or "
                "kinetics.portal as a CSV file or the file of a mask."
            )
        return exam

    def solve(self, exam: Exam, curves: Tensor) -> Fit:
        assert exam.time is not None
        assert isinstance(exam.aif, Input) and isinstance(exam.portal, Input)
        return fit_dual_input(exam.time, curves, exam.aif, exam.portal, self.rates, self.max_delay)

    def predict(self, exam: Exam, parameters: dict[str, Tensor]) -> Tensor:
        assert exam.time is not None
        assert isinstance(exam.aif, Input) and isinstance(exam.portal, Input)
        rates = {k: v for k, v in parameters.items() if k != "arterial_fraction"}
        return dual_input(exam.time, exam.aif, exam.portal, **rates)


def _rounded(value: float) -> float:
    return value if isinstance(value, int) else float(f"{value:.7g}")
