"""The keys that all options of ``kinetics`` share, and the `Exam` that they describe."""

from dataclasses import KW_ONLY, asdict, dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.io.arrays.axes import in_order
from kweave.io.arrays.formats import choose_array, list_arrays, listing, matrices
from kweave.io.curves import read_curves
from kweave.kinetics import (
    Exam,
    Input,
    SpoiledGradientEcho,
    parker,
    population,
    variable_flip_angle,
)
from kweave.kinetics.exam import Values
from kweave.operators.base import Shape
from kweave.pipeline import Findings, Job

Fraction = Annotated[float, Field(ge=0, lt=1)]
FlipAngle = Annotated[float, Field(gt=0, le=90)]

_FORMULAS = ("population", "parker")
_TABLES = (".csv", ".tsv", ".txt")
HEMATOCRIT = 0.45
_MOST_REGIONS = 64
_LONGEST_T1 = 10


def input_function(
    job: Job, setting: str, name: str, end: float, arrival: float, hematocrit: float
) -> Input:
    """Return a formula by its name, or the column of a CSV file that `setting` is named for."""
    if name in _FORMULAS:
        formula = population if name == "population" else partial(parker, hematocrit=hematocrit)
        return Input.of(formula, end, arrival)
    path, column = job.input(name, setting), setting.partition(".")[2]
    curves = read_curves(path)
    if column not in curves.inputs:
        raise InputError(f"{setting}={name} has no column named {column}.")
    if curves.time[-1] < 0.95 * end:
        raise InputError(
            f"{setting}={name} ends at {curves.time[-1]:g} s, but the series lasts {end:g} s. "
            "Its times are in seconds, on the clock of the series."
        )
    return Input(torch.from_numpy(curves.time), torch.from_numpy(curves.inputs[column]))


@dataclass
class Description:
    """A contrast study. Settings given here override those of a simulation or a file."""

    job: Job
    _: KW_ONLY
    values: Values | None
    frame_time: PositiveFloat | None
    arrival: PositiveFloat | None
    aif: str | None
    portal: str | None = None
    hematocrit: Fraction | None
    repetition_time: Annotated[float, Field(gt=0, lt=1)] | None
    flip_angle: FlipAngle | None
    relaxivity: PositiveFloat | None
    t1: float | str | None
    t1_angles: tuple[FlipAngle, ...] | None
    blood_t1: Annotated[float, Field(gt=0, le=10)]
    m0: str | None
    regions: str | None

    def __post_init__(self) -> None:
        self.findings = Findings()

    def exam(self, known: Exam | None, frames: int, shape: Shape | None) -> Exam:
        """Complete and check the exam of `frames` images, before any work.

        Curves have an empty `shape`. While it is not known, maps are only found, not read.
        """
        exam = known or Exam(hematocrit=HEMATOCRIT)
        if shape and exam.sequence is not None and exam.aif is not None:  # a simulation's
            parts = {"aif": "input function", "t1": "T1", "m0": "M0"}
            for key, part in parts.items():
                if getattr(self, key) is None and getattr(exam, key) is not None:
                    self.findings.used(part)
        elif shape and known is not None:
            self._note_what_the_file_gives(known)
        time, arrival = exam.time, self.arrival or exam.arrival
        if self.frame_time is not None and shape != ():
            time = self.frame_time * (torch.arange(frames, dtype=torch.float64) + 0.5)
        if time is None:
            raise InputError("a fit needs the seconds between frames: set kinetics.frame_time.")
        hematocrit = exam.hematocrit if self.hematocrit is None else self.hematocrit
        exam = replace(exam, time=time.cpu().double(), arrival=arrival, hematocrit=hematocrit)
        exam = replace(exam, values=self.values or exam.values, blood_t1=self.blood_t1)
        exam = self._with_signal_model(exam, shape)
        if exam.values != "concentration" and exam.m0 is None:
            self._check_arrival(exam, "the frames before it give the baseline")
        aif, portal = (self._input(exam, name, shape) for name in ("aif", "portal"))
        if aif is None:
            raise InputError(
                "a fit needs an arterial input: set kinetics.aif to population, parker, a CSV file "
                "with the columns time and aif, or the file of an artery's mask."
            )
        exam = replace(exam, aif=aif, portal=portal)
        if self.regions is not None:
            exam = replace(exam, regions=self._regions(self.regions, shape), truth={})
        return exam

    def _note_what_the_file_gives(self, exam: Exam) -> None:
        found = []
        if exam.time is not None and self.frame_time is None:
            found.append(f"frames about {float(exam.time.diff().median()):.4g} s apart")
        if exam.sequence is not None and (self.values or exam.values) == "signal":
            found += [
                f"kinetics.{key}={getattr(exam.sequence, key):g}"
                for key in ("repetition_time", "flip_angle")
                if getattr(self, key) is None
            ]
        if found:
            self.job.note(f"taken from the data's file: {', '.join(found)}.")

    def _with_signal_model(self, exam: Exam, shape: Shape | None) -> Exam:
        if exam.values != "signal":
            return replace(exam, sequence=None, m0=None)
        own = {key: getattr(self, key) for key in ("repetition_time", "flip_angle", "relaxivity")}
        stated = (
            {"relaxivity": SpoiledGradientEcho.relaxivity}
            if exam.sequence is None
            else asdict(exam.sequence)
        )
        stated |= {key: value for key, value in own.items() if value is not None}
        missing = [key for key in own if key not in stated]
        missing += ["t1"] if self.t1 is None and exam.t1 is None else []
        if missing:
            raise InputError(
                f"turning signal into concentration needs kinetics.{', kinetics.'.join(missing)}.\n"
                "Otherwise set kinetics.values=concentration for values in mM, or enhancement to "
                "fit the relative change of the signal."
            )
        sequence, m0 = SpoiledGradientEcho(**stated), exam.m0
        t1 = self._t1(sequence, shape) if self.t1 is not None else exam.t1
        if self.m0 is not None:
            m0 = None if self.m0 == "baseline" else self._map(self.m0, "m0", shape)
        return replace(exam, sequence=sequence, t1=t1, m0=m0)

    def _t1(self, sequence: SpoiledGradientEcho, shape: Shape | None) -> Tensor | float:
        assert self.t1 is not None
        if not isinstance(self.t1, str) or self.t1_angles is None:
            t1 = self._map(self.t1, "t1", shape) if isinstance(self.t1, str) else self.t1
            typical = float(t1[t1 > 0].median()) if isinstance(t1, Tensor) else t1
            if not 0 < typical <= _LONGEST_T1:
                raise InputError(f"kinetics.t1 gives about {typical:.4g}, but T1 is in seconds.")
            return self._plausible(t1) if isinstance(t1, Tensor) else t1
        scans = self._map(self.t1, "t1", shape, len(self.t1_angles)).movedim(0, -1)
        t1, _ = variable_flip_angle(scans, torch.tensor(self.t1_angles), sequence.repetition_time)
        self.findings.save(t1=(t1 := self._plausible(t1)).float())
        return t1

    def _plausible(self, t1: Tensor) -> Tensor:
        """No tissue relaxes as slowly as a fit that has run away."""
        if count := int((t1 > _LONGEST_T1).sum()):
            self.job.note(
                f"T1 is over {_LONGEST_T1} s in {count} of the voxels, which are left out."
            )
        return t1.where((t1 > 0) & (t1 <= _LONGEST_T1), torch.nan)

    def _input(self, exam: Exam, name: str, shape: Shape | None) -> Input | Tensor | None:
        choice: str | None = getattr(self, name)
        if choice is None:
            known: Input | Tensor | None = getattr(exam, name)
            return known
        if choice in _FORMULAS:
            self._check_arrival(exam, f"kinetics.{name}={choice} starts there")
        elif not choice.lower().endswith(_TABLES):
            if not (vessel := self._map(choice, name, shape) != 0).any():
                raise InputError(f"the mask in kinetics.{name}={choice} is empty.")
            return vessel
        assert exam.time is not None
        end, arrival = float(exam.time[-1]), exam.arrival or 0.0
        return input_function(self.job, f"kinetics.{name}", choice, end, arrival, exam.hematocrit)

    @staticmethod
    def _check_arrival(exam: Exam, reason: str) -> None:
        assert exam.time is not None
        first, last = float(exam.time[0]), float(exam.time[-1])
        if exam.arrival is None or not first <= exam.arrival < last:
            raise InputError(
                f"set kinetics.arrival to when the bolus arrives, between {first:g} s and "
                f"{last:g} s: {reason}."
            )

    def _regions(self, name: str, shape: Shape | None) -> dict[str, Tensor]:
        labels = self._map(name, "regions", shape)
        numbers = labels[labels != 0].unique().tolist()
        if not 0 < len(numbers) <= _MOST_REGIONS:
            raise InputError(
                f"kinetics.regions={name} has {len(numbers)} values other than 0. It needs a mask, "
                f"or up to {_MOST_REGIONS} labels."
            )
        return {f"region {number:g}": labels == number for number in numbers}

    def _map(self, name: str, key: str, shape: Shape | None, count: int | None = None) -> Tensor:
        """Read an image, or `count` of them, in the axes that its file names or else the data's."""
        file = self.job.input(name, f"kinetics.{key}")
        if shape is None:
            return torch.ones(count or 1, 1).double()
        if not shape:
            raise InputError(f"kinetics.{key}={name} is an image, but curves have no pixels.")
        arrays = list_arrays(file)
        if len(matrices(arrays)) > 1:
            raise InputError(f"kinetics.{key} takes one array, but {name} holds {listing(arrays)}.")
        stored = arrays[chosen := choose_array(file, arrays, None, "kinetics")]
        array = np.abs(stored.load(file, chosen) + 0.0)
        ours = "t" * (count is not None) + "zyx"[-len(shape) :]
        theirs = (stored.axes or self.job.config["data"].get("axes") or "").replace("l", "z")
        theirs = "".join(axis for axis in theirs if axis in ours)
        axes = theirs if sorted(theirs) == sorted(ours) else ours
        lengths = dict(zip(ours, shape if count is None else (count, *shape), strict=True))
        if array.squeeze().shape != (expected := tuple(lengths[axis] for axis in axes)):
            raise InputError(
                f"kinetics.{key}={name} is {dimensions(array.shape)}, but must be "
                f"{dimensions(expected)}: the axes of the data, in the same order."
            )
        return torch.from_numpy(in_order(array.squeeze(), axes)[0]).double()
