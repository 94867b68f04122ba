import matplotlib
import matplotlib.pyplot as plt
import pytensor
import pytest

import bayes_me as bme
from bayes_me.backend.compat import import_arviz

# Before any test's file imports PyMC, whose own import of ArviZ can fail in parallel workers.
import_arviz()
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def _loops_compile(caplog):
    """A tape whose loops fail runs without them, which would hide their faults from the tests."""
    yield
    assert [x.getMessage() for x in caplog.get_records("call") if x.name == "bayes_me"] == []


@pytest.fixture
def python_backend():
    """PyTensor's own evaluation without a compiler, inner graphs included."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(scope="session")
def _small_study():
    return bme.studies.simulate_ordinal(200, seed=11)


@pytest.fixture
def small(_small_study):
    """200 subjects of the ordinal paper's design."""
    return _small_study.data.copy()
