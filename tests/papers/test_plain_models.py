"""Each paper's plain PyMC model has the likelihood of the formula interface."""

from importlib import import_module

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.special import softmax

import bayes_me as bme
from tests.helpers import P, at_values, evaluate, ordinal

pytestmark = pytest.mark.parametrize("seed", [0, 1])


def plain(paper, *arguments):
    return import_module(f"bayes_me.papers.{paper}.model").build(*arguments)


def at_random_point(model, seed):
    """The log-likelihood there, and a function that gives any variable's value."""
    rng, start = np.random.default_rng(seed), model.initial_point()
    point = {name: rng.normal(0, 0.4, np.shape(x)) for name, x in start.items()}
    loglik = at_values(model, model.observedlogp, **point)
    return float(loglik), lambda name: at_values(model, model[name], **point)


def loglik_at(model, value_of, **renamed):
    point = {}
    for variable in model.free_RVs:
        value = renamed[variable.name] if variable.name in renamed else value_of(variable.name)
        if (transform := model.rvs_to_transforms[variable]) is not None:
            value = evaluate(transform.forward(pt.as_tensor(value), *variable.owner.inputs))
        point[model.rvs_to_values[variable].name] = value
    return float(at_values(model, model.observedlogp, **point))


@pytest.mark.slow
def test_glmm(seed):
    study = bme.studies.simulate_glmm(25, 4, dropout=0.3, seed=seed)
    formula = study.model().pymc_model()
    wanted, value_of = at_random_point(formula, seed)
    model = plain("glmm", study.data.sample(frac=1, random_state=seed))
    found = loglik_at(model, value_of, u_innovation=value_of("standardised_innovation_draws"))
    assert found == pytest.approx(wanted, rel=1e-9)


@pytest.mark.slow
def test_counts(seed):
    study = bme.studies.simulate_counts(25, dropout=0.3, seed=seed)
    wanted, value_of = at_random_point(study.model().pymc_model(), seed)
    model = plain("poisson_ar", study.data.sample(frac=1, random_state=seed))
    found = loglik_at(model, value_of, sd_subject=np.sqrt(value_of("var_subject")))
    assert found == pytest.approx(wanted, rel=1e-9)


def test_ordinal(seed):
    data = bme.studies.simulate_ordinal(60, dropout=0.3, seed=seed).data
    errors = {"S": bme.Misclassified(P), "W": bme.Misclassified(P, exposure="1")}
    formula = ordinal(data, errors=errors, likelihood="joint").pymc_model()
    wanted, value_of = at_random_point(formula, seed)
    model = plain("ordinal", data, P, len(formula["quadrature_points"].get_value()))

    first, later, persistence = np.split(value_of("exposure"), [2, 4])
    previous = np.eye(3)[:, 1:] - 1 / 3
    moves = np.column_stack([np.zeros(3), later + previous @ persistence.reshape(2, 2)])
    highest, lowest = value_of("threshold")
    renamed = {"first": softmax(np.r_[0, first]), "later": softmax(moves, axis=1)}
    found = loglik_at(model, value_of, first_threshold=highest, gap=highest - lowest, **renamed)
    assert found == pytest.approx(wanted, rel=1e-9)
