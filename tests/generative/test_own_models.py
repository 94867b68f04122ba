"""Users extend ``pymc_model()``, or put the error layer in a model of their own."""

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayes_me as bme
from bayes_me.backend.compat import groups_of, import_arviz
from bayes_me.backend.density import Interpreted
from bayes_me.backend.space import Space
from bayes_me.estimators.nuts.pilot import approximate
from tests.generative.cases import P2, P3, cohort, model_of
from tests.generative.tools import draws_of, parameters, pymc_model
from tests.helpers import evaluate, glmm, ignoring, noisy_panel, quietly

W = {"w": bme.Classical(sd=0.6)}


def shuffled(n_subjects=100):
    return noisy_panel(n_subjects).sample(frac=1, random_state=0)


def held(plain, **changes):
    """The model with its parameters at their starting values."""
    space = Space(plain)
    free = parameters(plain)
    values = space.function([], free)(space.start)
    return pm.do(plain, {x.name: value for x, value in zip(free, values, strict=True)} | changes)


def confusion(truth, reading):
    return pd.crosstab(truth.ravel(), reading.ravel(), normalize="index").to_numpy()


@pytest.mark.parametrize("source", ["model", "layer"])
def test_a_second_outcome_lines_up_with_the_true_values(source):
    data = shuffled()
    second = 2 * data["x"].to_numpy() + np.random.default_rng(1).normal(size=len(data))
    if source == "model":
        plain = glmm(data, errors=W).pymc_model()
    else:
        with pm.Model() as plain:
            bme.ErrorLayer(data, subject="id", time="t", errors=W, exposure="z").true_covariates()
    with plain:
        pm.Normal(
            "second", pm.Normal("slope", 0, 5) * plain["true_value"][:, 0], 1, observed=second
        )
    space = Space(held(plain, slope=np.float64(2)))
    mode = approximate(Interpreted(space).function(), space.start).mode
    truth = space.function([], [space.model["true_value"]])(mode)[0][:, 0]
    # The readings alone leave an error of 0.6, and with the second outcome it is 0.38.
    assert np.std(truth - data["x"]) < 0.42


def test_readings_are_drawn_around_the_drawn_truth():
    data = shuffled()
    plain = glmm(data, errors={"w": bme.Classical(sd=0.2)}).pymc_model()
    assert plain.rvs_to_values[plain["true_value_records"]].eval().tolist() == data["w"].tolist()
    assert plain.named_vars_to_dims["true_value_records"] == ("row",)
    for model, sd in [(plain, 0.2), (pm.do(plain, {"error_var": np.array([4.0])}), 2)]:
        truth, readings = draws_of(model, ["true_value", "true_value_records"], 20).values()
        assert np.std(readings - truth[..., 0]) == pytest.approx(sd, rel=0.04)


def test_each_record_is_labelled_with_its_row():
    data, plain = cohort(), model_of("replicates and validation").pymc_model()
    cells = data[["w", "w_again", "x_seen", "v"]].stack().dropna()
    assert list(plain.coords["true_value_records_row"]) == list(cells.index.get_level_values(0))
    assert plain.rvs_to_values[plain["true_value_records"]].eval().tolist() == cells.tolist()


def test_a_subjects_density_is_labelled_rightly_if_each_has_one_row():
    data = shuffled().query("t == 0").assign(v=lambda x: 1 * (x["z"] > 0))
    model = glmm(data, "y ~ v", covariance=None, errors={"v": bme.Misclassified(P2, exposure="1")})
    values = {
        "coefficient": np.array([1.0, 2.0]),
        "var_residual": np.float64(4),
        "exposure": np.zeros(1),
    }
    plain = pm.do(model.pymc_model(), values, make_interventions_shared=False)
    chances = P2.T[data["v"]] / P2.T[data["v"]].sum(axis=1, keepdims=True)
    wanted = np.log(np.sum(chances * stats.norm.pdf(data[["y"]], [1, 3], 2), axis=1))
    assert evaluate(plain.logp(plain["response"], sum=False)[0]) == pytest.approx(wanted)


def test_each_reading_is_a_draw_from_its_row_of_the_matrix():
    data, plain = cohort(), model_of("ordinal").pymc_model(categories="latent")
    assert all(isinstance(x.owner.op, pm.Categorical) for x in plain.observed_RVs)
    drawn = draws_of(held(plain), ["true_grade", "grade_reading", "true_response", "response"], 200)
    is_read = data["grade"].notna()
    assert confusion(drawn["true_grade"][:, is_read], drawn["grade_reading"]) == pytest.approx(
        P3, abs=0.02
    )
    assert confusion(drawn["true_response"], drawn["response"]) == pytest.approx(P3, abs=0.02)
    assert nx.has_path(pm.model_to_networkx(plain), "true_grade_visit_1", "true_grade_visit_3")


def test_a_constant_category_is_drawn_once_for_each_subject():
    plain = model_of("constant category").pymc_model(categories="latent")
    drawn = pd.DataFrame(draws_of(held(plain), ["true_carrier"], 5)["true_carrier"].T)
    assert (drawn.groupby(cohort()["id"]).nunique() == 1).all(axis=None)
    assert (drawn.nunique() == 2).all()


def test_latent_categories_say_where_the_fit_takes_another_model():
    model = model_of("misread covariate")
    with pytest.warns(bme.SpecificationWarning, match="row by row.*likelihood='joint'"):
        model.pymc_model(categories="latent")
    model.replace(likelihood="joint").pymc_model(categories="latent")
    with pytest.raises(bme.SpecificationError, match="as_sampled=True has none"):
        model.pymc_model(categories="latent", as_sampled=True)
    with pytest.raises(bme.SpecificationError, match="'summed', 'latent'"):
        model.pymc_model(categories="hidden")


def test_a_differential_reading_follows_the_drawn_response():
    plain = held(
        model_of("differential").pymc_model(),
        calibration=np.array([0, 0.5, 1.0]),
        error_var=np.array([0.01]),
    )
    drawn, data = draws_of(plain, ["true_value", "response", "true_value_records"], 5), cohort()
    rows = np.array(plain.coords["true_value_records_row"])
    has_response = data["y"].notna().to_numpy()
    first = drawn["true_value_records"][:, np.searchsorted(rows, np.flatnonzero(has_response))]
    errors = first - drawn["true_value"][:, has_response, 0] - 0.5 * drawn["response"]
    assert errors.std() == pytest.approx(0.1, rel=0.15)


def test_a_reading_that_depends_on_a_computed_responses_column_is_not_drawn():
    errors = {"w_by_y": bme.Calibrated(truth="x_seen", formula="1 + y")}
    with ignoring(bme.DataWarning):
        plain = held(glmm(cohort(), "I(y / 2) ~ w_by_y", errors=errors).pymc_model())
    assert np.isfinite(draws_of(plain, ["response"], 2)["response"]).all()
    with pytest.raises(bme.SpecificationError, match="Compute the response in the data"):
        draws_of(plain, ["true_value_records"], 2)


def test_thresholds_out_of_order_have_no_density_as_in_a_fit():
    plain = pymc_model(model_of("cumulative", priors={"threshold": pm.Normal.dist(0, 1)}))
    ordered, crossed = (evaluate(pm.logp(plain["threshold"], x)) for x in ([1.0, -1], [-1.0, 1]))
    assert (ordered, crossed) == (pytest.approx(2 * stats.norm.logpdf(1)), -np.inf)


def test_the_error_layer_takes_misclassified_columns_beside_continuous_ones():
    data = cohort(60).assign(grade=lambda x: x["grade"].map({0: "low", 1: "mid", 2: "top"}))
    rates = pd.DataFrame(P3, *[["low", "mid", "top"]] * 2)
    errors = {"grade": bme.Misclassified(rates), **W}
    layer = bme.ErrorLayer(data, subject="id", time="t", errors=errors, exposure="1 + z")
    assert layer.categories == {"grade": ("low", "mid", "top")}
    assert "grade: known" in str(layer)
    with pm.Model(coords={"row": data["id"].astype(str)}) as own:
        truths = layer.true_covariates()
        pm.Deterministic("code", truths["grade"])
        pm.Deterministic("value", truths["w"])
    assert list(truths) == ["grade", "w"]
    names = ["code", "value", "grade_reading", "true_value_records"]
    drawn = draws_of(held(own), names, 150)
    assert confusion(
        drawn["code"][:, data["grade"].notna()], drawn["grade_reading"]
    ) == pytest.approx(P3, abs=0.02)
    errors = drawn["true_value_records"] - drawn["value"][:, data["w"].notna()]
    assert errors.std() == pytest.approx(0.6, rel=0.03)
    read = own.rvs_to_values[own["grade_reading"]].eval()
    assert np.array(layer.categories["grade"])[read].tolist() == data["grade"].dropna().tolist()


def test_the_error_layer_refuses_rates_that_nothing_determines():
    errors = {"smoker": bme.Misclassified(formula="1 + z")}
    with pytest.raises(bme.SpecificationError, match="Give truth="):
        bme.ErrorLayer(cohort(), subject="id", time="t", errors=errors, exposure="1")


def test_arviz_finds_that_the_prior_on_the_error_drives_the_slope():
    """One reading a visit says little of the error's size."""
    arviz, data = import_arviz(), shuffled(200)

    def sensitivity(sd):
        model = glmm(data, errors={"w": bme.Classical(sd=sd)})
        fit = quietly(model, "nuts", draws=500, chains=2, checks=False)
        groups = groups_of(fit.compute_log_prior())
        if not hasattr(sd, "owner"):
            assert "error_sd" not in groups["log_prior"]
        else:
            wanted = stats.lognorm(0.25, scale=0.6).logpdf(groups["posterior"]["error_sd"])
            assert groups["log_prior"]["error_sd"].values == pytest.approx(wanted, abs=1e-5)
        if hasattr(arviz, "psense"):
            found = arviz.psense(fit.idata, var_names="coefficient", group="prior")["coefficient"]
        else:
            found = arviz.psens(fit.idata, var_names="coefficient", component="prior")
        return float(found.sel(coefficient_term="w"))

    assert 3 * sensitivity(0.6) < sensitivity(pm.LogNormal.dist(np.log(0.6), 0.25))


def test_nothing_is_added_to_a_model_that_the_user_has_open():
    model = model_of("classical")
    with pm.Model("mine") as mine:
        plain = model.pymc_model()
        model.sample_prior_predictive(2)
        quietly(model, "nuts", draws=10, tune=10, chains=1).compute_log_prior()
        quietly(model, "calibration")
    assert not mine.named_vars
    assert "coefficient" in plain.named_vars


def test_effects_may_be_set_to_a_correlation_of_one():
    plain = held(model_of("slopes and clinics").pymc_model(), corr_subject=np.ones(1))
    effects = draws_of(plain, ["subject_effect"], 2)["subject_effect"][0]
    assert np.corrcoef(effects.T)[0, 1] == pytest.approx(1)


def test_a_parameter_takes_a_hierarchical_prior():
    with model_of("classical").pymc_model() as plain:
        new = pm.HalfNormal("new", pm.HalfNormal("scale"))
    graph = pm.model_to_networkx(pm.do(plain, {"var_subject": 1.0 * new}))
    assert nx.has_path(graph, "scale", "subject_effect")
