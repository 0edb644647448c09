"""From a series or curves to parameters, maps and flags, for any tracer model."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from pydantic import PositiveFloat
from torch import Tensor

from kweave.clock import clock
from kweave.components.kinetics import diagnosis
from kweave.components.kinetics.direct import direct, exam_on_grid
from kweave.components.kinetics.exam import HEMATOCRIT
from kweave.components.kinetics.joint import Joint
from kweave.components.kinetics.regularized import regularized
from kweave.components.kinetics.study import in_place
from kweave.errors import InputError
from kweave.io.curves import Curves
from kweave.io.geometry import Geometry
from kweave.io.tables import csv_file
from kweave.kinetics import Exam, Fit, Flag, Input, fit_tofts, timing
from kweave.kinetics.errors import most_misfit
from kweave.kinetics.exam import time_courses
from kweave.kinetics.fits import RATES
from kweave.kinetics.maps import (
    Maps,
    flagged,
    scattered,
    scores,
    summary,
    voxel_curves,
)
from kweave.kinetics.models import Tracer
from kweave.kinetics.separable import Doubts, kept
from kweave.operators.grid import Grid
from kweave.operators.signal import Label
from kweave.pipeline import Acquisition, Estimate, Findings, Model, Truth
from kweave.pipeline.context import ScanContext

# The curves whose parameters also become metrics, and so columns of a sweep's table.
_MOST_LABELS = 20
# Each voxel's curves are saved, for the report's viewer, up to this many values.
_MOST_VALUES = 2**22


@dataclass(kw_only=True)
class Kinetics(Joint):
    """A tracer model, and how to bring data to it."""

    rates: tuple[PositiveFloat, PositiveFloat]

    @abstractmethod
    def predict(self, exam: Exam, parameters: Maps) -> Tensor:
        """Return the curves that the parameters stand for."""

    def probe(
        self, exam: Exam, curves: Tensor, doubts: Doubts, earliest: float, latest: float
    ) -> Fit:
        """Plasma looks like an early input to a model that has none, so this one has it."""
        assert exam.time is not None and isinstance(exam.aif, Input)
        return fit_tofts(exam.time, curves, exam.aif, True, RATES, latest, earliest, doubts)

    def prepare(
        self, grid: Grid, known: Exam | None, geometry: Geometry, whole: bool = True
    ) -> Exam:
        """Return the exam of a series on this grid, or say what is missing."""
        if "t" not in grid.axes:
            raise InputError(
                f"a fit needs a series in time, but the image has the axes {grid.axes}. Name the "
                "time axis, as in data.axes=tyx, or simulate one with lesion=moderate."
            )
        if "e" in grid.axes:
            raise InputError(f"a tracer model takes one contrast, but the axes are {grid.axes}.")
        return self.exam(known, grid.lengths["t"], grid.spatial if whole else None, geometry)

    def check(self, acquisition: Acquisition, truth: Truth | None) -> None:
        """Refuse settings that could not fit the image, before it is reconstructed."""
        crop, shape = acquisition.crop, acquisition.grid.spatial
        whole = (crop is None or crop.shape == shape) and not acquisition.place.stacked
        self.prepare(
            acquisition.grid,
            (truth and truth.exam) or acquisition.exam,
            acquisition.geometry,
            whole,
        )

    def stage(self, context: ScanContext, model: Model) -> Model | None:
        """With the direct method, put the tracer into the forward model."""
        return direct(self, context, model) if self.method == "direct" else None

    def signal_of(self, acquisition: Acquisition, truth: Truth | None) -> Tracer:
        """Return the signal model of a scan whose inputs are known."""
        if (exam := exam_on_grid(self, acquisition, truth)).vessels or exam.aif is None:
            raise InputError("a design needs the input's curve, not a vessel: unset kinetics.aif.")
        return self.tracer(exam)

    def curves(self, model: Model, acquisition: Acquisition, truth: Truth | None) -> Tensor:
        """Return `examples` for a time basis. Inputs are measured in a first image."""
        exam = exam_on_grid(self, acquisition, truth)
        if exam.vessels or exam.aif is None:
            first = time_courses(model.image(model.first_image()), model.image_grid)
            exam = self.with_artery(exam, first).with_measured_inputs(first, rough=True)
        return self.examples(exam)

    def fit(self, estimate: Estimate) -> Findings:
        """Fit every voxel and each region's mean curve, in the first breathing state."""
        grid, reference, findings = estimate.grid, estimate.reference, self.findings
        exam = self.prepare(grid, estimate.exam, estimate.geometry)
        started, courses = clock(), time_courses(estimate.image, grid)
        if self.method == "direct" and "maps" not in estimate.info:
            if "model_trust" in estimate.metrics:  # the series was free to depart from the model
                return replace(self, method="regularized").fit(estimate)
            raise InputError(
                f"{self.name} needs k-space. For images, use kinetics.method=regularized."
            )
        if (fields := self._fields(exam, estimate, courses)) is not None:
            courses = in_place(courses, fields)
            series = courses.movedim(-1, 0).to(estimate.image.device)
            still = Grid.of(grid.spatial, t=len(series))
            estimate = replace(estimate, image=series, grid=still)
            findings.save(series_registered=series.abs().float())
        signal = courses.abs() if courses.is_complex() else courses
        exam = self._settled(self.with_t1_in_place(exam, courses), estimate, courses, signal)
        maps, flags = self._maps(exam, estimate, signal, body := self.body(exam, signal))
        findings.save(flags=flags, **maps)
        for name in ("t1", "t1_se"):
            if self.t1 is not None and isinstance(known := getattr(exam, name), Tensor):
                findings.save(**{name: known.float()})
        findings.info["maps"] = [k for k in maps if k != "rmse" and not k.endswith("_se")]
        aligning = findings.metrics.get("registration_seconds", 0) * (self.method != "direct")
        findings.metrics["fit_seconds"] = clock() - started - aligning
        diagnosis.count(self.context, flags, "voxels")
        rise = (signal - signal[..., :1]).mean(-1).nan_to_num(0)
        self._doubt(exam, signal, maps, flags, body & (rise > float(np.percentile(rise, 99)) / 10))
        if not (regions := exam.regions) and (fitted := flags <= Flag.AT_LIMIT).any():
            regions = {"strongest voxels": fitted & (rise >= np.percentile(rise[fitted], 95))}
        if regions := {name: mask.cpu() for name, mask in regions.items() if mask.any()}:
            masks = list(regions.values())
            means = torch.stack([exam.mean_curve(courses, mask) for mask in masks])
            found = self.solve(exam, means, exam.of_regions(masks).doubts())
            voxels = summary({k: maps[k] for k in found.errors if k in maps}, flags, masks)
            self._report(exam, list(regions), means, found, voxels)
            if reference is not None:
                truth = in_place(time_courses(reference, grid), fields)
                findings.save(curves_true=torch.stack([exam.mean_curve(truth, m) for m in masks]))
        self._score(exam, maps)
        if signal.numel() <= _MOST_VALUES:
            measured, model = voxel_curves(exam, signal, flags, partial(self._modelled, exam, maps))
            findings.save(concentration=measured, concentration_fitted=model)
        return findings

    def _fields(self, exam: Exam, estimate: Estimate, courses: Tensor) -> np.ndarray | None:
        """Return the frames' displacements. Breathing states have a motion of their own."""
        if self.method == "direct":
            return None
        if "b" in estimate.grid.axes and self.align is True:
            raise InputError("kinetics.align=true takes a series without breathing states.")
        return None if "b" in estimate.grid.axes else self.motion(exam, courses)

    def _settled(self, exam: Exam, estimate: Estimate, courses: Tensor, signal: Tensor) -> Exam:
        """Return the exam with its inputs and their shift, or with the direct method's."""
        time = exam.time
        assert time is not None
        seek, masked = self.seeks_shift(exam), self.with_artery(exam, courses)
        if not (vessels := masked.vessels):
            exam = masked
        elif vessels.keys() <= estimate.arrays.keys():
            means = {k: torch.tensor(np.atleast_2d(estimate.arrays[k])).mean(0) for k in vessels}
            inputs: dict[str, Any] = {k: Input(time, curve) for k, curve in means.items()}
            exam = replace(masked, **inputs)
        else:
            exam = self.with_inputs(masked, courses)
        if vessels:
            self.report_inputs(masked, exam)
        if self.method == "direct":
            exam = replace(exam, shift_se=estimate.metrics.get("input_shift_se", 0.0))
            return self.with_shift(exam, estimate.metrics.get("input_shift", 0.0))
        exam = self.shifted(exam, signal, seek)
        regularized = self.method == "regularized" and self.segmentation == "auto"
        return self.segmented(exam, signal, self.nearest(exam, signal)) if regularized else exam

    def _maps(
        self, exam: Exam, estimate: Estimate, signal: Tensor, body: Tensor
    ) -> tuple[Maps, Tensor]:
        if self.method == "voxel":
            curves = exam.concentration(signal, body)
            return scattered(self.solve(exam, curves, exam.doubts(body)), body)
        found: Findings = estimate
        if self.method == "regularized":
            doubted = not exam.on_time and self.shares_misfit(exam, signal)
            found = regularized(self, exam, estimate, body, doubted)
            self.findings.arrays |= found.arrays
        maps = {name: torch.from_numpy(found.arrays[name]) for name in found.info["maps"]}
        maps, flags = flagged(self.tracer(exam), maps, body)
        uncertain = exam.aif_se or exam.shift_se or torch.as_tensor(exam.t1_se).any()
        if uncertain and (fitted := kept(flags)).any():
            # The model's own curves have no noise, so their fit's errors are the systematic ones.
            exact = self.solve(exam, self._modelled(exam, maps, fitted), exam.doubts(fitted))
            for name, more in exact.errors.items():
                errors = maps[f"{name}_se"]
                errors[fitted] = errors[fitted].hypot(more.nan_to_num(0).float())
        if "segmentation" in estimate.arrays and (free := flags == Flag.OUTSIDE_MODEL).any():
            # Tissue that the run itself has freed may be the lesion, so it keeps a plain fit.
            free &= torch.from_numpy(estimate.arrays["segmentation"]) == Label.FREE
            if free.any():
                curves = exam.concentration(signal, free)
                plain, own = scattered(self.solve(exam, curves, exam.doubts(free)), free)
                maps = {name: plain[name].where(free, m) for name, m in maps.items()}
                flags[free & kept(own)] = Flag.MISFIT
        return maps, flags

    def _doubt(self, exam: Exam, signal: Tensor, maps: Maps, flags: Tensor, where: Tensor) -> None:
        """Warn of the faults that many of the enhancing voxels share."""
        curves = signal[where] if exam.values == "concentration" else None
        diagnosis.check_start(self.context, exam, curves, each=False)
        misfits, where = flags == Flag.MISFIT, where & kept(flags)
        if self.method == "voxel":
            misfits = maps["misfit"] > most_misfit(signal.shape[-1])
        values, delays = {k: m[where] for k, m in maps.items()}, self.max_delay > self.min_delay
        diagnosis.doubt(self.context, values, misfits[where], "voxels that enhance", delays)

    def _score(self, exam: Exam, maps: Maps) -> None:
        findings = self.findings
        findings.metrics |= (found := scores(exam, maps))
        findings.save(**{f"{k}_true": m.float() for k, m in exam.true_maps.items() if k in maps})
        if exam.true_maps:
            first = [name for name in found if name.endswith("_voxel_error")][:3]
            findings.info["headline"] = [*first, "nrmse", "voxels_flagged", "solve_seconds"]

    def fit_table(self, table: Curves) -> Findings:
        """Fit each tissue of a file, on the samples that it has."""
        if self.method != "voxel":
            raise InputError(f"{self.name} needs images, but these are curves.")
        started, time = clock(), torch.from_numpy(table.time)
        if time[-1] - time[0] < 20:
            self.context.note(
                f"the curves last {time[-1] - time[0]:g} s: is their time in minutes?"
            )
        inputs = {k: Input(time, torch.from_numpy(v)) for k, v in table.inputs.items()}
        if self.values is None and (self.t1, self.flip_angle, self.repetition_time) == (None,) * 3:
            self.values = "concentration"
        known = Exam(
            time, aif=inputs.get("aif"), portal=inputs.get("portal"), hematocrit=HEMATOCRIT
        )
        exam = self.exam(known, len(time), ())
        measured = torch.from_numpy(np.stack(list(table.tissues.values())))
        whole = measured[measured.isfinite().all(1)]
        exam = self.shifted(exam, whole, self.seeks_shift(exam) and len(whole) > 0)
        curves = exam.concentration(measured)
        found = self._with_one_delay(exam, curves, self.solve(exam, curves, exam.doubts()))
        for k, present in enumerate(measured.isfinite()):
            if not present.all() and present.sum() > len(found.parameters) + 1:
                self.context.note(
                    f"{list(table.tissues)[k]} has blank cells, which the fit left out."
                )
                fewer = replace(exam, time=time[present])
                found.put(k, self.solve(fewer, curves[k, present], fewer.doubts()))
        self.findings.metrics["fit_seconds"] = clock() - started
        diagnosis.count(self.context, found.flags, "curves")
        diagnosis.check_start(self.context, exam, curves, each=True)
        misfits, delays = found.misfit > most_misfit(len(time)), self.max_delay > self.min_delay
        diagnosis.doubt(self.context, found.parameters, misfits, "curves", delays, each=True)
        self._report(exam, list(table.tissues), curves, found, {})
        return self.findings

    def _with_one_delay(self, exam: Exam, curves: Tensor, found: Fit) -> Fit:
        """Give all curves one delay, if their own do not pay by the information criterion."""
        good, samples = kept(found.flags), curves.shape[1]
        if "delay" not in found.parameters or good.sum() < 2:
            return found
        if (common := timing.common_delay(found)) is None:
            return found
        exam = replace(exam, shift=common.seconds, shift_se=common.error)
        held = replace(self, min_delay=0.0, max_delay=0.0).solve(exam, curves, exam.doubts())
        losses = 2 * samples * (held.rmse / found.rmse)[good].log()
        if not (losses.mean() < np.log(samples) / 2 and losses.max() < 2 * np.log(samples)):
            return found
        self.context.note(
            f"the curves agree on a delay of {common.seconds:.3g} ± {common.error:.2g} s, so they "
            "share it, which makes their other parameters more precise."
        )
        for values, number in zip((held.parameters, held.errors), common, strict=True):
            values["delay"] = torch.full_like(held.rmse, number).where(kept(held.flags), torch.nan)
        return held

    def _report(
        self, exam: Exam, labels: list[str], curves: Tensor, found: Fit, voxels: Maps
    ) -> None:
        """Save ``parameters.csv``, the curves, and the first one's errors."""
        findings = self.findings
        columns = self._columns(found) | {"rmse": found.rmse, "flag": found.flags}
        spread = self._columns(replace(found, parameters=found.errors))
        columns |= {f"{name}_se": values for name, values in spread.items()}
        columns |= {"misfit": found.misfit, **voxels}
        rows = zip(labels, *(column.tolist() for column in columns.values()), strict=True)
        cells = ([label, *(_rounded(value) for value in values)] for label, *values in rows)
        findings.files["parameters.csv"] = csv_file([["label", *columns], *cells])
        assert exam.time is not None
        inputs = {k: v(exam.time) for k in ("aif", "portal") if (v := getattr(exam, k)) is not None}
        # A parameter that has no bearing on its curve is NaN.
        fitted = self.predict(exam, {k: v.nan_to_num() for k, v in found.parameters.items()})
        fitted[~kept(found.flags)] = torch.nan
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

    def _arguments(self, exam: Exam, parameters: Maps, *names: str) -> dict[str, Any]:
        """Return those of these parameters that the model has, and the delay, fitted or held."""
        own = {name: parameters[name] for name in names if name in parameters}
        return own | {"delay": parameters.get("delay", self.delays(exam)[1])}

    def _columns(self, found: Fit) -> dict[str, Tensor]:
        return found.parameters


def _rounded(value: float) -> float:
    return value if isinstance(value, int) else float(f"{value:.7g}")
