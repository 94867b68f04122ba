"""What a fit with both kinds of error says afterwards, and that it works wherever a fit does."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import bayes_me as bme
from bayes_me import Calibrated, Misclassified, cli
from tests.helpers import (
    MISREAD,
    NOISY,
    RATES,
    estimates,
    ignoring,
    mixed_errors_panel,
    model_of,
    quietly,
)

SLOW = partial(pytest.param, marks=pytest.mark.slow)
LONG = partial(pytest.param, marks=pytest.mark.long)
pytestmark = pytest.mark.filterwarnings("ignore::bayes_me.exceptions.BayesMeWarning")


@pytest.mark.slow
def test_true_values_and_predictions_are_bayes_rule():
    data = mixed_errors_panel(300, 1, kind="bernoulli")
    fit = quietly(model_of("bernoulli", data, "y ~ w * v", subject=None, time=None), "mcem")
    complete = fit.post_fit.complete
    p, rows = dict(zip(complete.names, complete.centre, strict=True)), data[:12]
    x = np.linspace(-6, 6, 601)[:, None, None]
    s, w, v, y = np.arange(2)[:, None], *(rows[name].to_numpy() for name in "wvy")
    standard = (x - data["w"].mean()) / data["w"].std(ddof=0)
    chance = expit(p["exposure[v=1|first:Intercept]"] + p["exposure[v=1|first:w]"] * standard)
    prior = norm.pdf(x, p["exposure[w|Intercept]"], p["exposure_between[w]"] ** 0.5)
    given = prior * norm.pdf(w, x, 0.5) * np.where(s, chance, 1 - chance) * RATES[:, v]
    mean = expit(p["Intercept"] + p["w"] * x + s * (p["v[T.1]"] + p["w:v[T.1]"] * x))
    posterior = given * np.where(y, mean, 1 - mean)

    def average(values, weights):
        return (values * weights).sum(axis=(0, 1)) / weights.sum(axis=(0, 1))

    found = fit.true_values(draws=20)[:12]
    np.testing.assert_allclose(found["w", "estimate"], average(x, posterior), atol=0.01)
    np.testing.assert_allclose(found["v", 1], average(s, posterior), atol=0.005)
    predicted = fit.predict(rows.drop(columns="y"), subjects="new", draws=20)["estimate"]
    np.testing.assert_allclose(predicted, average(mean, given), atol=0.005)
    exact = fit.predict(pd.DataFrame({"w": [1.0], "v": [1]}), covariates="true", draws=20)
    assert exact["estimate"].item() == pytest.approx(mean[350, 1, 0])
    replicated = fit.post_fit.replicate(np.tile(complete.centre, (2000, 1)), 0)[:, :12]
    np.testing.assert_allclose(replicated.mean(axis=0), average(mean, given), atol=0.04)


@pytest.mark.slow
def test_a_known_subjects_categories_and_forecast_follow_its_chain():
    data, errors = mixed_errors_panel(100, 3), {"v": Misclassified(RATES, exposure="1")}
    fit = quietly(model_of("gaussian", data, "y ~ v", errors=errors, likelihood="joint"), "mcem")
    complete = fit.post_fit.complete
    p, rows = dict(zip(complete.names, complete.centre, strict=True)), data[:3]
    paths = np.array([*product([0, 1], repeat=4)])
    later = p["exposure[v=1|later:Intercept]"] + p["exposure[v=1|after 1]"] * (paths[:, :-1] - 0.5)
    logits = np.column_stack([np.full(16, p["exposure[v=1|first:Intercept]"]), later])
    weight = expit((2 * paths - 1) * logits).prod(axis=1) * RATES[paths, [*rows["v"], 1]].prod(
        axis=1
    )
    means = p["Intercept"] + p["v[T.1]"] * paths
    residuals = rows["y"].to_numpy() - means[:, :3]
    solved = residuals @ np.linalg.inv(p["var_subject"] + p["var_residual"] * np.eye(3))
    weight *= np.exp(-np.sum(solved * residuals, axis=1) / 2)
    forecast = np.average(means[:, 3] + p["var_subject"] * solved.sum(axis=1), weights=weight)
    found = fit.predict(pd.DataFrame({"id": [0], "t": [3], "v": [1]}), draws=20)
    assert found["estimate"].item() == pytest.approx(forecast, abs=0.02)
    chances = np.average(paths[:, :3], axis=0, weights=weight / RATES[paths[:, 3], 1])
    np.testing.assert_allclose(fit.true_values(draws=20)["v", 1][:3], chances, atol=0.01)


def differential(data):
    seen = data.index % 2 == 0
    data = data.assign(
        x=data["x"].where(seen), s=data["s"].where(seen), w=data["w"] + data["y"] / 2
    )
    return data, {
        "w": Calibrated(truth="x", formula="y"),
        "v": Misclassified(truth="s", formula="y"),
    }


@pytest.mark.parametrize(
    ("kind", "case", "method"),
    [
        SLOW("bernoulli", "response too", "nuts"),
        LONG("counts", "both", "mcem"),
        SLOW("ordinal", "both", "gee2"),
        SLOW("gaussian", "differential", "corrected"),
        LONG("bernoulli", "differential", "nuts"),
        LONG("bernoulli", "differential", "mcem"),
        LONG("bernoulli", "clinics", "nuts"),
        LONG("gaussian", "clinics", "mcem"),
        LONG("gaussian", "serial", "mcem"),
        LONG("gaussian", "serial", "corrected"),
        LONG("ordinal", "both", "nuts"),
        LONG("ordinal", "differential", "gee2"),
        LONG("counts", "both", "nuts"),
    ],
)
def test_a_saved_fit_gives_every_answer_as_before(kind, case, method, tmp_path):
    data, errors, options = mixed_errors_panel(120, 3, kind=kind), {"w": NOISY, "v": MISREAD}, {}
    if case == "response too":
        errors["y"] = Misclassified(RATES, concentration=200)
    elif case == "differential":
        data, errors = differential(data)
    elif case == "clinics":
        data, options = data.eval("clinic = id % 8"), {"formula": "y ~ w + v + (1 | clinic)"}
    elif case == "serial":
        options = {"formula": "y ~ lag(w) + w * v", "covariance": bme.Autoregressive(residual=True)}
    model = model_of(kind, data, errors=errors, **options)
    fit = quietly(model, method, **{"draws": 60, "chains": 2} if method == "nuts" else {})
    fit.save(tmp_path / "fit.nc")
    loaded = bme.load(tmp_path / "fit.nc")
    assert (repr(loaded), repr(loaded.model)) == (repr(fit), repr(model))
    rows = data[data["id"] < 2]
    pd.testing.assert_frame_equal(loaded.predict(rows, draws=8), fit.predict(rows, draws=8))
    interval = "mean" if kind == "ordinal" else "response"
    answers = [
        loaded.predict(rows.assign(t=rows["t"] + 3), interval=interval, draws=8),
        loaded.predict(rows, subjects="new", interval=interval, draws=8),
        loaded.predict(rows, covariates="true", draws=8),
        loaded.marginal_effects(),
        loaded.misclassification_matrices()["v"],
    ]
    assert all(
        len(table["estimate"].dropna() if "se" in table else table) >= 2 for table in answers
    )
    truths = loaded.true_values(draws=8).loc[data.index]
    assert (truths["v"].sum(axis=1) - 1).abs().max() < 1e-9
    for name, column, truth in [("v", 1, "s"), ("w", "estimate", "x")]:
        clean = mixed_errors_panel(120, 3, kind=kind)[truth]
        assert (truths[name, column] - clean).std() < (data[name] - clean).std()
    replicated = loaded.sample_posterior_predictive(8)["posterior_predictive"]["y"]
    assert abs(replicated.mean() - data["y"].mean()) < 0.3 * data["y"].std()
    if method == "nuts" and case != "differential":
        naive = quietly(model.naive(), "nuts", draws=60, chains=2)
        assert len(bme.compare({"ours": loaded, "naive": naive}).loo(100)) == 2
    elif method == "nuts":
        with pytest.raises(bme.SpecificationError, match="depends on the response"):
            loaded.loo()


@pytest.mark.long
def test_latent_draws_and_the_prior():
    model = model_of("ordinal", mixed_errors_panel(40, 2, kind="ordinal"))
    fit = quietly(model, "nuts", draws=50, chains=1, keep_latent=True)
    states = fit.idata["posterior"]["true_state"].mean(["chain", "draw"]).to_numpy()
    assert np.corrcoef(states, fit.true_values(draws=50)["v", 1])[0, 1] > 0.9
    prior = fit.sample_prior_predictive(20)["prior_predictive"]["y"]
    assert set(np.unique(prior)) == {0, 1, 2}


@pytest.mark.slow
def test_sensitivity_to_either_kind():
    data, quiet = mixed_errors_panel(100, 2), {"progress": False, "workers": 1}
    model = model_of("gaussian", data, errors=None)
    grid = {"v": {"sensitivity": [1, 0.85], "specificity": [0.9]}, "w": {"sd": [0.5]}}
    table = bme.sensitivity(model, grid, "corrected", **quiet).table
    expected = estimates(quietly(model_of("gaussian", data), "corrected"))["v[T.1]"]
    assert table.query("parameter == 'v[T.1]'")["estimate"].iloc[1] == pytest.approx(expected)
    with pytest.raises(bme.SpecificationError, match="continuous and as categorical"):
        bme.sensitivity(model, {"v": {"sd": [0.1], "sensitivity": [0.9]}}, "corrected", **quiet)
    model = model_of("ordinal", mixed_errors_panel(100, 2, kind="ordinal"), errors=None)
    table = bme.sensitivity(model, {"w": {"sd": [0, 0.5]}}, "gee2", **quiet).table
    assert table.query("parameter == 'w'")["estimate"].is_monotonic_increasing


@pytest.mark.slow
def test_the_command_line_reads_the_other_study_beside_the_specification(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "study").mkdir()
    data, other = mixed_errors_panel(100, 2).drop(columns="s"), mixed_errors_panel(200, 1, 1)
    data.to_csv("data.csv", index=False)
    other.to_csv(folder / "pilot.csv", index=False)
    (folder / "spec.toml").write_text(
        'model = "glmm"\nformula = "y ~ w + v + z"\nsubject = "id"\ntime = "t"\n'
        'methods = ["corrected"]\nerrors.w = { kind = "classical", sd = 0.5 }\n'
        'errors.v = { kind = "misclassified", truth = "s", validation = "pilot.csv" }\n'
    )
    assert cli.main(["fit", "study/spec.toml", "data.csv", "--out", "out"]) == 0
    table = pd.read_csv("out/estimates.csv").set_index(["fit", "parameter"])["estimate"]
    errors = {"w": NOISY, "v": Misclassified(truth="s", validation=other)}
    with ignoring(bme.BayesMeWarning):
        expected = estimates(quietly(model_of("gaussian", data, errors=errors), "corrected"))
    assert table["corrected"].to_dict() == pytest.approx(expected)
    (folder / "pilot.csv").unlink()
    assert estimates(bme.load("out/corrected.nc")) == pytest.approx(expected)
