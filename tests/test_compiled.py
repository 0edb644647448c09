import importlib
import sys

import numba
import numpy as np
import pytest

from kweave import compiled

SOURCE = """
import numba
from kweave.compiled import cached

@numba.njit(_nrt=False, error_model="numpy")
def scale(values, pair):
    for k in range(pair[0]):
        values[k] *= pair[1]

@numba.njit
def allocate(values):
    values += values.copy()

@cached()
def successor(n):
    return n + 1
"""


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A module that can be cached neither beside itself nor in the user's home."""
    (tmp_path / "kweave_tiny.py").write_text(SOURCE)
    (tmp_path / "__pycache__").touch()  # a file in its place stops even root
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.syspath_prepend(tmp_path)
    compiled._announced.clear()
    yield tmp_path / "cache" / "kernels"
    sys.modules.pop("kweave_tiny", None)


def test_a_read_only_install_compiles_once_and_says_so(source, monkeypatch):
    def scaled():
        values = np.ones(3, np.float32)
        compiled.Native("kweave_tiny:scale")(values, (2, 1.5))
        return values.tolist(), sys.modules.pop("kweave_tiny", None) is not None

    said = []
    monkeypatch.setattr(compiled.logging.getLogger("kweave"), "info", said.append)
    assert scaled() == ([1.5, 1.5, 1], True)
    assert scaled() == ([1.5, 1.5, 1], False)
    assert len(said) == 1 and said[0].startswith("compiling")
    (file,) = source.glob("*.o")
    file.write_bytes(file.read_bytes()[:-9])
    assert scaled() == ([1.5, 1.5, 1], True)


def test_numba_keeps_what_llvm_alone_cannot_run(source):
    compiled.Native("kweave_tiny:allocate")(values := np.ones(2))
    assert values.tolist() == [2, 2] and not list(source.glob("*.o"))
    assert importlib.import_module("kweave_tiny").successor(1) == 2
    assert list(source.rglob("*.nbi"))
