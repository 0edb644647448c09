import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def release():
    """What commit 22497e0 promised and stored. `make.py` wrote it."""
    return Path(__file__).with_name("22497e0")


@pytest.fixture
def stored(release, tmp_path):
    """Copy one of the release's folders to where the command runs."""
    return lambda name: shutil.copytree(release / name, tmp_path / name)
