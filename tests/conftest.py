import matplotlib
import matplotlib.pyplot as plt
import pytensor
import pytest

import bayes_me as bme

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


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
