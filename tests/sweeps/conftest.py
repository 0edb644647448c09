import csv

import pytest


@pytest.fixture
def sweep(cli, tmp_path):
    """Run a small sweep into `tmp_path / "sweep"`. Returns (exit code, rows, all the output)."""

    def sweep(*arguments, folder="sweep"):
        small = ["data.shape=[17,20]", "solver.max_iter=3"]
        code, out, err = cli("-m", *small, *arguments, f"hydra.sweep.dir={tmp_path / folder}")
        table = tmp_path / folder / "results.csv"
        if not table.exists():
            return code, None, out + err
        with table.open(encoding="utf-8", newline="") as file:
            return code, list(csv.DictReader(file)), out + err

    return sweep
