"""Fixtures for tests that several ranks run at once."""

import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def tmp_path():
    """A folder of this rank's own. With pytest's, the ranks race to remove older runs' folders."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
