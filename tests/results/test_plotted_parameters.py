"""Which parameters a forest plot shows."""

import pytest

import bayes_me as bme
from tests.helpers import glmm, noisy_panel, quietly

COEFFICIENTS = ["Intercept", "w", "z"]


def shown(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def fitted(formula="y ~ w + z", **options):
    return quietly(glmm(noisy_panel(), formula, covariance=bme.Cholesky(), **options), "mcem")


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_the_coefficients_come_by_default_and_the_rest_by_name(fit):
    index = fit.summary().index
    garps = [name for name in index if name.startswith("garp[")]
    for plot in (fit.plot, bme.compare({"one": fit, "two": fit}).plot):
        assert shown(plot()) == COEFFICIENTS
        assert shown(plot(["z", "garp", garps[0]])) == ["z", *garps]
        assert shown(plot("all")) == list(index)
        with pytest.raises(bme.SpecificationError, match="Did you mean 'garp'"):
            plot("garps")
        with pytest.raises(bme.SpecificationError, match="no estimate to show"):
            plot([])
    assert [ax.get_title() for ax in fit.plot.trace("garp")][1:] == garps


def test_without_an_estimated_coefficient_the_covariance_is_shown(fit):
    held = fitted("y ~ 1", fixed={"Intercept": 2})
    rest = list(held.summary().index[1:])
    assert shown(held.plot()) == rest
    assert shown(held.plot("coefficient")) == ["Intercept"]
    assert shown(bme.compare({"one": held, "two": held}).plot()) == rest
    assert shown(bme.compare({"held": held, "free": fit}).plot()) == ["Intercept"]


def test_traces_and_influences_of_all_leave_out_what_is_fixed():
    fit = quietly(glmm(noisy_panel(), errors={"w": bme.Classical(sd=0.6)}), "mcem")
    estimated = list(fit.summary().index.drop("error_var[w]"))
    assert [ax.get_title() for ax in fit.plot.trace("all")][1:] == estimated
    assert [ax.get_title() for ax in fit.plot.influence("all")] == estimated
