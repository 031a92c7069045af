import shutil
import tempfile

import numpy as np
import pytest

from tests.fluka.rig import install_double, point, toy_events, write_replay


@pytest.fixture(scope="session")
def double_root(tmp_path_factory):
    if shutil.which("gfortran") is None:
        pytest.skip("gfortran is not installed")
    root = tmp_path_factory.mktemp("fluka double")
    install_double(root)
    return root


@pytest.fixture
def replays(double_root, tmp_path, monkeypatch):
    """Makes the test double the FLUKA that edgecal finds. Returns the folder of steps that it replays."""
    folder = tmp_path / "replays"
    folder.mkdir()
    write_replay(folder / "default", toy_events(1836.063))
    write_replay(folder / "Cs-137", toy_events(661.657))
    # Of a thousand photons of the check's beam and flux, geometry says that so many meet a crystal.
    for line_kev, hits in ((80, 455), (100, 520)):
        misses = np.random.default_rng(0).permutation(1000) >= hits
        write_replay(folder / str(line_kev), [[] if miss else [point("CRYS1", line_kev)] for miss in misses])
    monkeypatch.setenv("EDGECAL_FLUKA", str(double_root))
    monkeypatch.setenv("DOUBLE_REPLAYS", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(double_root.parent))  # Failed jobs stay behind.
    return folder


@pytest.fixture
def no_fluka(monkeypatch, tmp_path):
    monkeypatch.delenv("EDGECAL_FLUKA", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
