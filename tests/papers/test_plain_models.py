"""Each paper's plain PyMC model has the likelihood of the formula interface."""

from importlib import import_module

import numpy as np
import pytest
from scipy.special import softmax

import bayes_me as bme
from bayes_me.backend.evaluate import plain_function
from tests.generative.tools import joint_density
from tests.helpers import P, at_values, ordinal

pytestmark = pytest.mark.parametrize("seed", [0, 1])


def plain(paper, *arguments):
    return import_module(f"bayes_me.papers.{paper}.model").build(*arguments)


def at_random_point(model, seed):
    """A function that gives any variable's value there."""
    rng, start = np.random.default_rng(seed), model.initial_point()
    point = {name: rng.normal(0, 0.4, np.shape(x)) for name, x in start.items()}
    return lambda name: at_values(model, model[name], **point)


def density_at(model, names, values):
    """The joint log-density of the named variables, with each free variable at its value."""
    inputs, total = joint_density(model, [model[name] for name in names])
    values = values | {x.name: model.rvs_to_values[x].eval() for x in model.observed_RVs}
    return float(plain_function([*inputs.values()], [total])(*(values[x.name] for x in inputs))[0])


def free_values(model, value_of):
    return {variable.name: value_of(variable.name) for variable in model.free_RVs}


@pytest.mark.slow
def test_glmm(seed):
    study = bme.studies.simulate_glmm(25, 4, dropout=0.3, seed=seed)
    model = plain("glmm", study.data.sample(frac=1, random_state=seed))
    value_of = at_random_point(model, seed)
    values, names = free_values(model, value_of), ["true_value", "true_value_records"]
    found = density_at(model, [*names, "u_innovation", "y"], values)
    # The plain model's variables are the standardised innovations, and not the effects.
    found -= np.sum(values["innovation"][0] + values["innovation"][1] * study.data["group"]) / 2

    values["row_effect"] = value_of("u")
    wanted = density_at(study.model().pymc_model(), [*names, "row_effect", "response"], values)
    assert found == pytest.approx(wanted, rel=1e-9)


@pytest.mark.slow
def test_counts(seed):
    study = bme.studies.simulate_counts(25, dropout=0.3, seed=seed)
    model = plain("poisson_ar", study.data.sample(frac=1, random_state=seed))
    values = free_values(model, at_random_point(model, seed))
    sd, names = values["sd_subject"], ["true_value", "true_value_records"]
    found = density_at(model, [*names, "standardised_subject_effect", "y"], values)
    found -= 25 * np.log(sd)

    values |= {"var_subject": sd**2, "subject_effect": sd * values["standardised_subject_effect"]}
    wanted = density_at(study.model().pymc_model(), [*names, "subject_effect", "response"], values)
    assert found == pytest.approx(wanted, rel=1e-9)


def test_ordinal(seed):
    data = bme.studies.simulate_ordinal(60, dropout=0.3, seed=seed).data
    errors = {"S": bme.Misclassified(P), "W": bme.Misclassified(P, exposure="1")}
    formula = ordinal(data, errors=errors, likelihood="joint").pymc_model()
    value_of = at_random_point(formula, seed)
    wanted = density_at(formula, ["records"], free_values(formula, value_of))
    model = plain("ordinal", data, P, len(formula["quadrature_points"].get_value()))

    first, later, persistence = np.split(value_of("exposure"), [2, 4])
    previous = np.eye(3)[:, 1:] - 1 / 3
    moves = np.column_stack([np.zeros(3), later + previous @ persistence.reshape(2, 2)])
    highest, lowest = value_of("threshold")
    renamed = {"first": softmax(np.r_[0, first]), "later": softmax(moves, axis=1)}
    renamed |= {"first_threshold": highest, "gap": highest - lowest}
    values = {x.name: renamed.get(x.name) for x in model.free_RVs}
    values = {name: value_of(name) if x is None else x for name, x in values.items()}
    found = density_at(model, [x.name for x in model.observed_RVs], values)
    assert found == pytest.approx(wanted, rel=1e-9)
