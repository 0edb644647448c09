"""``task=fit`` and the options of ``kinetics``: from a series or curves to kinetic parameters."""

import csv
import io
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from kweave.clock import clock
from kweave.errors import InputError, dimensions
from kweave.io.curves import Curves, Decimal, read_curves
from kweave.io.result import Result
from kweave.kinetics import Exam, Fit, Flag, Input, dual_input, fit_dual_input, fit_tofts, tofts
from kweave.operators.grid import Grid
from kweave.tasks.fit_exam import Description, Fraction
from kweave.tasks.job import Job
from kweave.tasks.simulate import Phantom

_REASONS = {
    Flag.AT_LIMIT: "reached a limit of kinetics.rates or kinetics.max_delay",
    Flag.NO_ENHANCEMENT: "did not enhance beyond the noise",
    Flag.INVALID: "had no valid concentration",
}


def fit(job: Job) -> None:
    source, kinetics, name = job.build("data"), job.build("kinetics"), job.components["data"].name
    if kinetics is None:
        raise InputError("task=fit needs a model: kinetics=tofts, extended_tofts or dual_input.")
    if isinstance(source, Curves):
        kinetics.fit_table(source)
        subject = f"{len(source.tissues)} curve{'s' * (len(source.tissues) > 1)}"
    elif isinstance(source, Phantom):
        source = job.build("lesion", source=source) or source
        exam = kinetics.prepare(source.grid, getattr(source, "exam", None))
        series = source.draw(source.grid.spatial)
        job.save(series=series.abs().float())
        job.result.info |= {"axes": source.grid.axes, "fov": source.fov}
        kinetics.fit_series(series, source.grid, exam)
        subject = f"{name} {dimensions(source.grid.shape)}"
    else:
        raise InputError(
            f"task=fit takes data=curves or a series as data=image. For data={name}, leave task=fit "
            "out: the reconstruction is then fitted."
        )
    job.result.info["title"] = f"{subject}, {job.components['kinetics'].name}"


def curves(job: Job, *, path: str, decimal: Decimal | None) -> Curves:
    """``data=curves``."""
    table = read_curves(file := job.input(path, "data.path"), decimal, "data.decimal")
    if not table.tissues:
        raise InputError(f"{file.name} has no column for a tissue, besides time and the inputs.")
    for note in table.notes:
        job.note(note)
    return table


@dataclass(kw_only=True)
class Kinetics(Description, ABC):
    """A tracer model, and how to bring data to it."""

    rates: tuple[PositiveFloat, PositiveFloat]
    max_delay: Annotated[float, Field(ge=0, le=120)]
    threshold: Fraction

    @abstractmethod
    def solve(self, exam: Exam, curves: Tensor) -> Fit:
        """Fit concentration curves, given an exam whose inputs are functions."""

    @abstractmethod
    def predict(self, exam: Exam, parameters: dict[str, Tensor]) -> Tensor:
        """Return the curves that the parameters stand for."""

    def prepare(self, grid: Grid, known: Exam | None) -> Exam:
        """Return the exam of a series on this grid, or say what is missing."""
        if "t" not in grid.axes:
            raise InputError(
                f"a fit needs a series in time, but the image has the axes {grid.axes}. Name the "
                "time axis, as in data.axes=tyx, or simulate one with lesion=moderate."
            )
        return self.exam(known, grid.shape[grid.axes.index("t")], grid.spatial)

    def follow(self, grid: Grid, known: Exam | None) -> None:
        """Check the settings now, and fit the job's image once it is reconstructed."""
        exam = self.prepare(grid, known)

        def fit_image(result: Result) -> None:
            whole = Grid(result.image.shape, result.info["axes"])
            reference = None if result.reference is None else torch.from_numpy(result.reference)
            self.fit_series(torch.from_numpy(result.image), whole, exam, reference)

        self.job.afterwards.append(fit_image)

    def fit_series(
        self, series: Tensor, grid: Grid, exam: Exam, reference: Tensor | None = None
    ) -> None:
        """Fit every voxel and each region's mean curve, in the first breathing state."""
        started, signal = clock(), self._courses(series, grid)
        exam = replace(exam, aif=self._measured(exam, exam.aif, signal))
        exam = replace(exam, portal=self._measured(exam, exam.portal, signal))
        level = signal.abs().mean(-1)
        share = 0.0 if self.values == "concentration" else self.threshold
        body = level >= share * float(np.percentile(level, 99.9))
        voxels = self.solve(exam, self._concentration(exam, signal, body))
        flags = torch.full(body.shape, Flag.BACKGROUND, dtype=torch.uint8)
        flags[body] = voxels.flags
        for name, values in (voxels.parameters | {"rmse": voxels.rmse}).items():
            picture = torch.full(body.shape, torch.nan)
            self.job.save(**{name: picture.masked_scatter(body, values.float())})
        self.job.save(flags=flags)
        self.job.result.info["maps"] = list(voxels.parameters)
        self._count(flags, "voxels", started)
        if not (regions := exam.regions) and (fitted := flags <= Flag.AT_LIMIT).any():
            rise = (signal - signal[..., :1]).mean(-1).where(fitted, -torch.inf)
            regions = {"strongest voxels": fitted & (rise >= np.percentile(rise[fitted], 95))}
        if regions := {name: mask.cpu() for name, mask in regions.items() if mask.any()}:
            means = torch.stack([self._mean(exam, signal, mask) for mask in regions.values()])
            self._report(exam, list(regions), means, self.solve(exam, means))
            if reference is not None:
                truth = self._courses(reference, grid)
                means = torch.stack([self._mean(exam, truth, mask) for mask in regions.values()])
                self.job.save(curves_true=means)

    def fit_table(self, table: Curves) -> None:
        """Fit each tissue of a file, on the samples that it has."""
        started, time = clock(), torch.from_numpy(table.time)
        if time[-1] - time[0] < 20:
            self.job.note(f"the curves last {time[-1] - time[0]:g} s: is their time in minutes?")
        inputs = {k: Input(time, torch.from_numpy(v)) for k, v in table.inputs.items()}
        if self.values is None and (self.t1, self.flip_angle, self.repetition_time) == (None,) * 3:
            self.values = "concentration"
        known = Exam(time, aif=inputs.get("aif"), portal=inputs.get("portal"), hematocrit=0.45)
        exam = self.exam(known, len(time), ())
        measured = torch.from_numpy(np.stack(list(table.tissues.values())))
        curves = self._concentration(exam, measured, slice(None))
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

    def _courses(self, series: Tensor, grid: Grid) -> Tensor:
        """Return real (*space, time) values."""
        signed = self.values == "concentration" and not series.is_complex()
        values = (series if signed else series.abs()).cpu().double()
        values = values.norm(dim=0) if "c" in grid.axes else values
        return (values[0] if "b" in grid.axes else values).movedim(0, -1)

    def _concentration(self, exam: Exam, signal: Tensor, where: Tensor | slice) -> Tensor:
        signal = signal[where]
        if self.values == "concentration":
            return signal
        t1, m0 = (m.cpu()[where][:, None] if torch.is_tensor(m) else m for m in (exam.t1, exam.m0))
        if m0 is None:
            assert exam.time is not None and exam.arrival is not None
            baseline = signal[:, exam.time <= exam.arrival].nanmean(1, keepdim=True)
            if exam.sequence is None:
                return signal / baseline - 1
            m0 = exam.sequence.m0(baseline, t1)
        assert exam.sequence is not None
        return exam.sequence.concentration(signal, t1, m0)

    def _mean(self, exam: Exam, signal: Tensor, mask: Tensor) -> Tensor:
        """Return the concentration that a region's mean signal stands for."""
        t1, m0 = (
            m.cpu()[mask].nanmean(0, True) if torch.is_tensor(m) else m for m in (exam.t1, exam.m0)
        )
        mean = signal[mask].mean(0, keepdim=True)
        return self._concentration(replace(exam, t1=t1, m0=m0), mean, slice(None))[0]

    def _measured(self, exam: Exam, source: Input | Tensor | None, signal: Tensor) -> Input | None:
        """Turn the mask of a vessel into its plasma's curve."""
        if not isinstance(source, Tensor):
            return source
        vessel = exam if torch.is_tensor(exam.t1) else replace(exam, t1=self.blood_t1)
        blood = self._mean(vessel, signal, source.cpu())
        if not blood.isfinite().all():
            raise InputError(
                "a vessel's signal is higher than any concentration explains. Check its mask, "
                "kinetics.blood_t1, kinetics.flip_angle and kinetics.repetition_time."
            )
        assert exam.time is not None
        return Input(exam.time, blood / (1 - exam.hematocrit))

    def _count(self, flags: Tensor, what: str, started: float) -> None:
        result, counts = self.job.result, flags.flatten().bincount(minlength=len(Flag)).tolist()
        result.metrics["fit_seconds"] = clock() - started
        result.metrics |= {f"{what}_{flag.name.lower()}": counts[flag] for flag in Flag}
        result.metrics[f"{what}_flagged"] = sum(counts[flag] for flag in _REASONS)
        result.info["headline"] = ["nrmse", f"{what}_fitted", f"{what}_flagged", "solve_seconds"]
        faults = [f"{counts[f]} {why} (flag {f})" for f, why in _REASONS.items() if counts[f]]
        if faults:
            self.job.note(f"of {sum(counts[:-1])} {what}, {', '.join(faults)}.")

    def _report(self, exam: Exam, labels: list[str], curves: Tensor, found: Fit) -> None:
        """Save ``parameters.csv``, the curves, and the first one's errors."""
        result, text = self.job.result, io.StringIO()
        columns = self._columns(found) | {"rmse": found.rmse, "flag": found.flags}
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["label", *columns])
        for label, *values in zip(labels, *(c.tolist() for c in columns.values()), strict=True):
            writer.writerow([label, *(f"{value:.7g}" for value in values)])
        result.files["parameters.csv"] = text.getvalue().encode()
        assert exam.time is not None
        inputs = {k: v(exam.time) for k in ("aif", "portal") if (v := getattr(exam, k)) is not None}
        # A parameter that has no bearing on its curve is NaN.
        fitted = self.predict(exam, {k: v.nan_to_num() for k, v in found.parameters.items()})
        fitted[found.flags > Flag.AT_LIMIT] = torch.nan
        self.job.save(time=exam.time, curves=curves, curves_fitted=fitted, **inputs)
        result.info["curves"] = {"labels": labels, "relative": self.values == "enhancement"}
        first = {name: float(values[0]) for name, values in found.parameters.items()}
        errors = {
            f"{name}_error": abs(first[name] / truth - 1)
            for name, truth in exam.truth.items()
            if name in first and truth
        }
        if errors or len(labels) == 1:
            result.metrics |= first | errors
            result.info["headline"] = [*list(errors or first)[:3], *result.info["headline"]]

    def _columns(self, found: Fit) -> dict[str, Tensor]:
        return found.parameters


class Tofts(Kinetics):
    extended = False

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


class DualInput(Kinetics):
    def exam(self, known: Exam | None, frames: int, shape: tuple[int, ...]) -> Exam:
        exam = super().exam(known, frames, shape)
        if exam.portal is None:
            raise InputError(
                "kinetics=dual_input needs the portal vein's curve: a column named portal, or "
                "kinetics.portal as a CSV file or the file of a mask."
            )
        return exam

    def solve(self, exam: Exam, curves: Tensor) -> Fit:
        return fit_dual_input(exam.time, curves, exam.aif, exam.portal, self.rates, self.max_delay)

    def predict(self, exam: Exam, parameters: dict[str, Tensor]) -> Tensor:
        rates = {k: v for k, v in parameters.items() if k != "arterial_fraction"}
        return dual_input(exam.time, exam.aif, exam.portal, **rates)
