import csv
import itertools
import shutil
import statistics
import subprocess

import pytest
from PIL import Image

from kweave.runs.folder import RunFolder
from kweave.runs.result import Result

TEXT = r"=a_b & 5% $x^2$ \input{no} #~[1]--é漢"


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def runs(tmp_path):
    """Single runs whose errors are known. Seed 0 prefers another strength than the others."""
    for n, (method, strength, seed) in enumerate(
        itertools.product(("a", TEXT), (1, 2, 4, 8), range(3))
    ):
        best = 8 if method == TEXT else 4 if seed == 0 else 2
        error = 0.1 + 0.01 * seed + 0.05 * (method == TEXT) + 0.02 * (strength != best)
        config = {"solver": {"name": method}, "strength": strength, "seed": seed}
        result = Result(config, status="finished", folder=tmp_path / f"runs/{n}")
        result.metrics = {"nrmse": error, "psnr": 100 * error}
        with RunFolder(result) as store:
            store.commit()
    return tmp_path / "runs"


def test_the_table_of_a_sweep_has_the_numbers_of_its_results(sweep, cli, tmp_path):
    _, rows, _ = sweep("regularizer=tv,wavelet", "strength=0.1,3,100", "seed=0,1")
    code, _, err = cli(
        "compare", "sweep", "--best", "strength", "--width", "column", "--name", "tv=TV"
    )
    assert code == 0, err
    for found, name in zip(
        table(tmp_path / "sweep/comparison.csv"), ("tv", "wavelet"), strict=True
    ):
        own = {}
        for row in (row for row in rows if row["regularizer"] == name):
            own.setdefault(row["strength"], []).append(float(row["nrmse"]))
        best = min(own, key=lambda strength: sum(own[strength]))
        assert (found["regularizer"], found["strength"]) == (name, best)
        assert float(found["nrmse"]) == pytest.approx(statistics.mean(own[best]), 1e-12)
        assert float(found["nrmse_std"]) == pytest.approx(statistics.stdev(own[best]), 1e-12)
    drawing = (tmp_path / "sweep/comparison.svg").read_text("utf-8")
    assert all(f">{title}<" in drawing for title in ("Reference", "Zero filling", "TV", "wavelet"))
    assert Image.open(tmp_path / "sweep/comparison.png").width == pytest.approx(3.4 * 400, abs=1)
    assert (tmp_path / "sweep/comparison.pdf").read_bytes().startswith(b"%PDF")


def test_tuning_holds_runs_out_and_an_edge_is_named(cli, runs):
    code, _, err = cli("compare", runs, "--best", "strength", "--tune", "seed=0")
    first, second = table(runs / "comparison.csv")
    assert (code, first["strength"], first["runs"], second["solver"]) == (0, "4", "2", f"'{TEXT}")
    assert float(first["nrmse"]) == pytest.approx(0.135)
    assert err.count("warning:") == 1 and "strength, 8, lies at the edge" in err
    cli("compare", runs, "--best", "strength")
    assert table(runs / "comparison.csv")[0]["strength"] == "2"
    cli("compare", runs, "--best", "strength", "--metric", "psnr")
    assert table(runs / "comparison.csv")[0]["strength"] == "1"


def test_a_setting_with_a_failed_repeat_cannot_win(cli, runs):
    shutil.rmtree(runs / "5")
    _, _, err = cli("compare", runs, "--best", "strength")
    assert table(runs / "comparison.csv")[0]["strength"] == "4" and "1 of its settings" in err


def test_the_table_compiles_and_text_stays_text(cli, runs):
    cli("compare", runs, "--best", "strength")
    source = (runs / "comparison.tex").read_text("utf-8")
    assert r"a & 2 & \textbf{0.117} $\pm$ 0.006 & 11.67" in source and r"\textbf{16.00}" in source
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (runs / "paper.tex").write_text(head + r"\input{comparison.tex}\end{document}")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=runs, check=True, capture_output=True
    )
    text = subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=runs, text=True)
    assert r"\input{no}" in text and "& 5% $x" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--best strenght", "Did you mean strength"),
        ("--best strength --metric nrms", "Did you mean nrmse"),
        ("--best strength --tune seed=7", "They have 0, 1, 2"),
        ("--best strength --tune seed=0,1,2", "none to report"),
        ("--columns time", "no metric time"),
        ("--zoom middle", "no row and column"),
    ],
)
def test_refusals(cli, runs, arguments, message):
    code, _, err = cli("compare", runs, *arguments.split())
    assert (code, message in err) == (2, True), err
