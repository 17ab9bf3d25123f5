import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import optdesign as od
from optdesign.study.cli import main

matplotlib.use("Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for workers, which would compete for the cores
common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, derandomize=True, **common)
settings.register_profile("long", max_examples=1000, **common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session")
def model():
    return od.load_model("serosurvey")


@pytest.fixture(scope="session")
def local(model):
    return od.COptimal(model, [0.10, 0.30, 0.01])


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder. Returns its output, or its message if `fails`."""
    monkeypatch.chdir(tmp_path)

    def run(*words, fails=False):
        code = main(list(words))
        out, err = capsys.readouterr()
        assert code == fails, err
        return err if fails else out

    return run
