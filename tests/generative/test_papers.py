"""Each paper's PyMC model draws what its own simulator does, and has the fit's posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.optimize import brentq

import bayes_me as bme
from bayes_me.backend.compat import groups_of, import_arviz
from bayes_me.studies import simulate_counts, simulate_glmm, simulate_ordinal
from tests.generative.tools import draws_of, parameters, pymc_model
from tests.helpers import evaluate, quietly


def shuffled(study, **options):
    latent = study.latent.rename(columns=lambda x: f"{x}_true" if x in study.data else x)
    data = study.data.join(latent).sample(frac=1, random_state=0)
    return data.reset_index(drop=True), study.model(data=data, **options)


def at_truth(plain, truth):
    """The model's parameters from a simulator's. Those that it does not name are zero."""
    found = {}
    for variable in parameters(plain):
        name, dims = variable.name, plain.named_vars_to_dims.get(variable.name)
        if dims is None:
            found[name] = np.float64(truth[name])
        else:
            found[name] = np.array(
                [truth.get(f"{name}[{x}]", truth.get(x, 0.0)) for x in plain.coords[dims[0]]]
            )
    return found


def largest_gap(drawn, simulated, subject, time, columns):
    """In standard errors: of each column's mean, and of the mean product of any two, at one visit
    and one visit apart."""

    def by_subject(data):
        data = data.sort_values([subject, time])
        now = data[columns] - simulated[columns].mean()
        before = now.groupby(data[subject]).shift()
        moments = [now, *(x.mul(now[name], axis=0) for name in columns for x in (now, before))]
        return pd.concat(moments, axis=1).groupby(data[subject]).mean().to_numpy()

    ours, theirs = by_subject(drawn), by_subject(simulated)
    variance = sum(np.nanvar(x, axis=0) / np.sum(~np.isnan(x), axis=0) for x in (ours, theirs))
    gaps = np.nanmean(ours, axis=0) - np.nanmean(theirs, axis=0)
    return np.max(np.abs(gaps[variance > 0]) / np.sqrt(variance[variance > 0]))


def one_draw(plain, held, names):
    return {name: x[0] for name, x in draws_of(pm.do(plain, held), names, 2).items()}


def test_the_glmm_draws_the_simulators_moments():
    study = simulate_glmm(4000, 4, dropout=0.2, seed=1)
    (data, model), columns = shuffled(study), ["y", "w", "x", "u", "z", "group"]
    plain = model.pymc_model()

    def gap(truth):
        names = ["response", "true_value_records", "true_value", "row_effect"]
        y, w, x, u = one_draw(plain, at_truth(plain, truth), names).values()
        return largest_gap(data.assign(y=y, w=w, x=x[:, 0], u=u), data, "id", "visit", columns)

    assert gap(dict(study.truth)) < 4
    assert gap({**study.truth, "garp[I(step == 1)]": 0.4}) > 4


def test_the_count_model_draws_the_simulators_moments():
    study = simulate_counts(4000, dropout=0.2, seed=1)
    data, model = shuffled(study)
    plain, columns = model.pymc_model(), ["y", "x1", "x2", "x1_true", "x2_true", "e1", "e2", "u"]

    def with_errors(data):
        return data.assign(e1=data["x1"] - data["x1_true"], e2=data["x2"] - data["x2_true"])

    def gap(truth):
        # The paper gives its true covariates no law.
        held = at_truth(plain, truth) | {"true_value": data[["x1_true", "x2_true"]].to_numpy()}
        y, w, u = one_draw(
            plain, held, ["response", "true_value_records", "subject_effect"]
        ).values()
        drawn = data.assign(y=y, x1=w[::2], x2=w[1::2], u=u[data["id"] - 1])
        return largest_gap(with_errors(drawn), with_errors(data), "id", "t", columns)

    assert gap(dict(study.truth)) < 4
    assert gap({**study.truth, "x1": 0.15}) > 4


@pytest.mark.parametrize("categories", ["summed", "latent"])
def test_the_ordinal_model_draws_the_simulators_moments(categories):
    rates = [[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]]
    study = simulate_ordinal(
        4000, response_matrix=rates, covariate_matrix=rates, dropout=0.2, seed=1
    )
    errors = {"S": bme.Misclassified(rates), "W": bme.Misclassified(rates, exposure="1")}
    data, model = shuffled(study, errors=errors, likelihood="joint")
    plain, truth = model.pymc_model(categories=categories), dict(study.truth)
    for stage in ("first", "later"):
        for code, share in [(1, 0.3), (2, 0.2)]:
            truth[f"W={code}|{stage}:Intercept"] = np.log(share / 0.5)

    # The simulator has a global odds ratio, and the model the bridge intercept that implies it.
    def excess(attenuation):
        implied = bme.layers.bridge_log_odds_ratio(np.log([2, 0.5]), attenuation)
        return evaluate(implied) - truth["association[Intercept]"]

    def gap(attenuation):
        held, columns = at_truth(plain, truth | {"attenuation": attenuation}), ["S", "W"]
        if categories == "summed":
            drawn = one_draw(plain, held, ["records"])["records"][:, :, 0].T
        else:
            columns += ["Y_true", "X_true"]
            drawn = one_draw(
                plain, held, ["response", "W_reading", "true_response", "true_W"]
            ).values()
        drawn = data.assign(**dict(zip(columns, drawn, strict=True)))
        return largest_gap(drawn, data, "ID", "visit", [*columns, "treatment", "visit"])

    assert gap(brentq(excess, 0.3, 0.95, xtol=1e-3)) < 4
    assert gap(0.99) > 4


STUDIES = {
    "glmm": lambda: simulate_glmm(60, 4, dropout=0.2, seed=1),
    "counts": lambda: simulate_counts(60, dropout=0.2, seed=1),
    "ordinal": lambda: simulate_ordinal(150, dropout=0.2, seed=1),
}


def assert_agrees_with_the_fit(model, trace):
    arviz = import_arviz()
    fit = quietly(model, "nuts", checks=False)
    ours, theirs = (groups_of(x)["posterior"] for x in (fit.idata, trace))
    names = list(ours.data_vars)
    errors = [arviz.mcse(x, var_names=names) for x in (fit.idata, trace)]
    for name in names:
        gap = ours[name].mean(("chain", "draw")) - theirs[name].mean(("chain", "draw"))
        assert (abs(gap) < 4 * np.hypot(*(x[name] for x in errors))).all(), name
        spreads = [
            x[name].quantile([0.25, 0.75], ("chain", "draw")).diff("quantile")
            for x in (ours, theirs)
        ]
        assert np.abs(np.log(spreads[0].values / spreads[1].values)).max() < 0.35, name
    assert (arviz.ess(trace, var_names=["coefficient"])["coefficient"] > 100).all()


@pytest.mark.slow
@pytest.mark.parametrize("paper", STUDIES)
def test_pymcs_own_sampler_agrees_with_the_fit(paper):
    model = shuffled(STUDIES[paper]())[1]
    with model.pymc_model():
        options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
        trace = pm.sample(1000, tune=500, nuts_sampler="nutpie", **options)
    assert_agrees_with_the_fit(model, trace)


@pytest.mark.long
def test_sampling_latent_categories_agrees_with_the_joint_fit():
    model = shuffled(simulate_ordinal(60, dropout=0.2, seed=1), likelihood="joint")[1]
    with pymc_model(model, categories="latent"):
        trace = pm.sample(2000, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
    assert_agrees_with_the_fit(model, trace)
