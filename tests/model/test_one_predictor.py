"""Double the linear predictor where it is written. Everything that uses it must follow."""

import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

import bayes_me as bme
from bayes_me.estimators.nuts.pilot import run_pilot
from bayes_me.integration.target import target_of
from bayes_me.layers.predictor import linear_predictor
from tests.helpers import assert_only_boundaries_lack_errors, ignoring, largest

STUDIES = {
    "glmm": lambda: bme.studies.simulate_glmm(60, 3, family="gaussian", seed=0),
    "counts": lambda: bme.studies.simulate_counts(80, seed=0),
    "ordinal": lambda: bme.studies.simulate_ordinal(150, seed=0),
}


def forget_graphs():
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith("bayes_me.estimators.") else ():
            getattr(value, "cache_clear", lambda: None)()


@contextmanager
def doubled():
    def twice(design, coefficients, axis=-1):
        return 2 * pt.sum(design * coefficients, axis=axis)

    code, linear_predictor.__code__ = linear_predictor.__code__, twice.__code__
    forget_graphs()
    try:
        yield
    finally:
        linear_predictor.__code__ = code
        forget_graphs()


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_the_density_of_nuts_follows(name):
    study = STUDIES[name]()
    terms, truth = study.model().prepared.terms, study.truth

    def density(factor):
        fixed = {term: factor * truth[term] for term in terms} | dict(truth.filter(like=">="))
        found = run_pilot(target_of(study.model(fixed=fixed).prepared)).density
        noise = np.random.default_rng(0).normal(0, 0.1, len(found.space.start))
        return np.r_[found.function()(found.space.start + noise)]

    with doubled():
        changed, unchanged = density(0.5), density(1)
    expected = density(1)
    np.testing.assert_allclose(changed, expected, rtol=1e-6, atol=1e-6)
    assert abs(unchanged[0] - expected[0]) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "tolerance"),
    [
        ("glmm", "mcem", 1e-4),
        ("counts", "gql", 1e-4),
        ("ordinal", "gee2", 1e-4),
        pytest.param("counts", "mcem", 0.15, marks=pytest.mark.slow),
    ],
)
def test_each_estimate_and_prediction_follows(name, method, tolerance):
    """The tolerance is in standard errors. Monte Carlo gives each fit an error of 0.03."""
    model = STUDIES[name]().model()
    known = model.prepared.source.iloc[:2]
    rows = pd.concat([known, known.assign(**{model.subject: -1})], ignore_index=True)

    def answers():
        with ignoring(bme.IdentificationWarning, bme.SpecificationWarning):
            fit = model.fit(method, seed=0, progress=False)
            assert_only_boundaries_lack_errors(fit)
            return fit.summary(), fit.predict(rows, draws=50)

    summary, prediction = answers()
    with doubled():
        halved, same = answers()
    factor = np.where(summary.index.isin(model.prepared.terms), 2, 1)
    change, is_stated = factor * halved["estimate"] - summary["estimate"], summary["se"] == 0
    assert (change[is_stated] == 0).all()
    assert largest((change / summary["se"])[summary["se"] > 0]) < tolerance
    assert largest((same["estimate"] - prediction["estimate"]) / prediction["se"]) < 10 * tolerance
