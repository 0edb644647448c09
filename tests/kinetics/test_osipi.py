"""The reference values of OSIPI's DCE collection, at their published tolerances."""

import csv

import numpy as np
import torch

from kweave.kinetics import Exam, SpoiledGradientEcho, parker, variable_flip_angle


def rows(data, name):
    csv.field_size_limit(2**24)
    with (data / "osipi" / name).open(encoding="utf-8-sig", newline="") as file:
        return [
            {k: v if k == "label" else np.array(v.split(), float).squeeze() for k, v in row.items()}
            for row in csv.DictReader(file)
        ]


def test_parker_input(data):
    table = rows(data, "ParkerAIF_ref.csv")
    minutes, expected = (np.array([row[k] for row in table]) for k in ("time", "Cb"))
    np.testing.assert_allclose(parker(60 * torch.tensor(minutes)), expected, 0.01, 1e-4)


def test_signal_to_concentration(data):
    table = rows(data, "SI2Conc_data.csv")
    assert len(table) == 5
    for row in table:
        sequence = SpoiledGradientEcho(*(float(row[k]) for k in ("TR", "FA", "r1")))
        samples = torch.arange(1, len(row["s"]))
        exam = Exam(samples, int(row["numbaselinepts"]) - 1, sequence, float(row["T1base"]))
        found = exam.concentration(torch.tensor(row["s"])[None, 1:])[0]
        np.testing.assert_allclose(found, row["conc"][1:], 1e-5, 1e-5)


def test_t1_from_flip_angles(data):
    table = rows(data, "t1_brain_data.csv")
    assert len(table) == 76
    for row in table:
        t1, _ = variable_flip_angle(torch.tensor(row["s"]), torch.tensor(row["FA"]), row["TR"][0])
        np.testing.assert_allclose(1 / t1, row["R1"], 0.05, 0.05)


def test_tofts_reference_object(data, run, tmp_path):
    groups = {}
    for row in rows(data, "dce_DRO_data_tofts.csv"):
        assert np.array_equal(row["t"], row["ta"])
        groups.setdefault(row["ca"].tobytes(), []).append(row)
    assert sum(map(len, groups.values())) == 25
    for group in groups.values():
        columns = [group[0]["t"], group[0]["ca"], *(row["C"] for row in group)]
        header = ",".join(["time", "aif", *(row["label"] for row in group)])
        np.savetxt(
            file := tmp_path / "c.csv", np.c_[*columns], "%g", ",", header=header, comments=""
        )
        result = run("task=fit", "data=curves", f"data.path={file}")
        fits = csv.DictReader(result.files["parameters.csv"].decode().splitlines())
        for fit, row in zip(fits, group, strict=True):
            assert fit["label"] == row["label"]
            np.testing.assert_allclose(float(fit["ktrans"]), row["Ktrans"], 0.1, 0.005)
            np.testing.assert_allclose(float(fit["ve"]), row["ve"], 0, 0.05)
