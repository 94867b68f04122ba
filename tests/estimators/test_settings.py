"""Priors, seeds and global settings that are unusual, but valid or clearly refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayes_me as bme
from bayes_me.backend.density import Interpreted
from bayes_me.backend.evaluate import plain_function
from bayes_me.backend.space import Space
from bayes_me.specification.priors import is_supported
from tests.helpers import glmm, ignoring, mcem, noisy_panel, ordinal, short_nuts


def test_flat_priors_everywhere_give_least_squares(small):
    data, flat = noisy_panel(), dict.fromkeys(["Intercept", "w", "z"], pm.Flat.dist())
    model = glmm(data, covariance=None, priors=flat, fixed={"var_residual": 4})
    design = np.c_[np.ones(len(data)), data[["w", "z"]]]
    table = short_nuts(model).summary()[:3]
    assert (
        np.abs(table["estimate"] - np.linalg.lstsq(design, data["y"])[0]) < 4 * table["mcse"]
    ).all()
    np.testing.assert_allclose(
        table["se"], 2 * np.diag(np.linalg.inv(design.T @ design)) ** 0.5, 0.2
    )
    flat = dict.fromkeys(["S>=1", "S>=2", "treatment"], pm.Flat.dist())
    model = ordinal(small, "S ~ treatment", errors=None, association="independence", priors=flat)
    assert np.isfinite(short_nuts(model, draws=20).summary()["estimate"]).all()


def test_any_seed_works_and_matters():
    model = glmm(noisy_panel(10))
    with ignoring(bme.IdentificationWarning):
        fits = [short_nuts(model, seed=s, draws=10, tune=20) for s in (2**64, 2**64, 2**64 - 1, 0)]
    assert [fit.summary().equals(fits[0].summary()) for fit in fits] == [True, True, False, False]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.Normal.dist(pm.Normal.dist(), 1), "itself a variable"),
        (lambda: pm.Normal.dist(pt.scalar(), 1), "itself a variable"),
        (lambda: pm.Normal.dist(0, -1), "no density"),
        (lambda: pm.Normal.dist(np.nan, 1), "no density"),
    ],
)
def test_a_prior_without_plain_parameters_is_refused(prior, message):
    with pytest.raises(bme.SpecificationError, match=message):
        glmm(noisy_panel(), priors={"z": prior()})


def test_a_prior_keeps_its_far_tail():
    prior, x = pm.SkewNormal.dist(alpha=5.0), -5.0
    with pm.Model() as model:
        pm.SkewNormal("x", alpha=5.0)
    space, expected = Space(model), stats.skewnorm(5).logpdf(x)
    assert is_supported(prior, x)
    assert space.function([], space.log_density)([x])[0] == pytest.approx(expected, rel=1e-6)
    assert Interpreted(Space(model)).function(0)(np.array([x]))[0] == pytest.approx(expected, 1e-6)
    slope = space.function([], space.log_density)([-30.0])[1]
    assert slope == pytest.approx(30 * 26, rel=1e-3)  # the tail is a normal's of precision 1 + 25
    # So the posterior is where the prior and the data meet, and not where the prior underflows.
    data = noisy_panel().assign(y=lambda d: -5 * d["z"] + 1e-2 * d["y"])
    fit = short_nuts(
        glmm(data, "y ~ z", covariance=None, priors={"z": prior}, fixed={"var_residual": 1e-3})
    )
    assert fit.summary().loc["z", "estimate"] == pytest.approx(-5, abs=0.02)


def test_small_integers_are_not_computed_in_half_precision():
    assert plain_function([], [pt.exp(12)])()[0] == pytest.approx(np.exp(12), rel=1e-7)


def test_a_rate_is_printed_as_it_was_given():
    assert "z ~ Gamma(alpha=2, beta=3)" in repr(
        glmm(noisy_panel(), priors={"z": pm.Gamma.dist(2, 3)})
    )


def everything(small):
    errors, priors = {"w": bme.Classical(sd=0.6)}, {"z": pm.Normal.dist(0, 2)}
    counts = bme.studies.simulate_counts(40, seed=0).model().fit("gql")
    mixed = mcem(glmm(noisy_panel(30), errors=errors, covariance=bme.Cholesky()))
    categories = ordinal(small).fit("gee2")
    for fit in (counts, mixed, categories):
        yield from (
            fit.summary(),
            fit.predict(draws=4),
            fit.marginal_effects(),
            fit.true_values(draws=4),
        )
        yield pd.DataFrame(fit.sample_prior_predictive(2)["prior"]["coefficient"][0])
        fit.sample_posterior_predictive(4)
    yield from (
        counts.fitted_by_time(),
        mixed.covariance_matrices().Sigma,
        mixed.population_averaged(),
    )
    yield categories.misclassification_matrices()["S"]
    for model in (mixed.model.replace(priors=priors), categories.model):
        fit = short_nuts(model, draws=50, tune=30)
        yield from (fit.summary()[:0], fit.influence[:0])
        assert np.isfinite(fit.loo().pareto_k).any()


@pytest.mark.long
def test_single_precision_as_the_default_changes_nothing(small):
    with ignoring(bme.BayesMeWarning):
        with pytensor.config.change_flags(floatX="float32"):
            found = list(everything(small))
            assert pytensor.config.floatX == "float32"
        for ours, expected in zip(found, everything(small), strict=True):
            pd.testing.assert_frame_equal(ours, expected, rtol=1e-9)
