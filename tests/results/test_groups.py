"""What a fit with random slopes and groups says afterwards, against dense normal algebra."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_me as bme
from bayes_me import cli
from tests.helpers import (
    assert_same_posterior,
    clinic_panel,
    estimates,
    glmm,
    ignoring,
    quietly,
    short_nuts,
)
from tests.oracles import groups

FORMULA = "y ~ w + t + (t | id) + (1 | clinic) + (1 | rater)"
TERMS = {"subject": (["id"], ["Intercept", "t"])}
TERMS |= {name: ([name], ["Intercept"]) for name in ("clinic", "rater")}
NOISY = {"w": bme.Classical(sd=0.6)}
#: Every parameter but the intercept is held, so that an interval is that of the latent values.
HELD = {
    "w": 0.5, "t": 0.2, "var_subject": 0.5, "var_subject[t]": 0.2, "corr_subject[Intercept,t]": 0.3,
    "var_clinic": 0.4, "var_rater": 0.3, "var_residual": 0.6, "exposure[w|Intercept]": 0.1,
    "exposure[w|t]": 0.1, "exposure_between[w]": 0.5, "exposure_within[w]": 0.5,
    "exposure_clinic[w]": 1.0, "exposure_rater[w]": 0.2,
}  # fmt: skip
#: A known subject's next visit, with a new rater too, and new subjects in a known and a new clinic.
ROWS = pd.DataFrame(
    {
        "id": [1, 1, 90, 91, 92],
        "clinic": [0, 0, 2, 77, 78],
        "rater": [1, 9, 1, 1, 9],
        "t": 3.0,
        "w": 2.0,
    }
)


@pytest.fixture(scope="module")
def data():
    return clinic_panel()


@pytest.fixture(scope="module")
def fit(data):
    return quietly(glmm(data, FORMULA, errors=NOISY, fixed=HELD), "mcem")


@pytest.mark.slow
def test_a_prediction_is_the_conditional_law_of_the_row(data, fit):
    found = fit.predict(ROWS, interval="response", draws=1000)
    values = estimates(fit)
    for place in range(len(ROWS)):
        both = pd.concat([data, ROWS.iloc[[place]]], ignore_index=True)
        mean, variance = groups.conditional(both, values, TERMS, len(data))
        # The new row's own reading is not used to learn its groups' level of the truth.
        assert found["estimate"][place] == pytest.approx(mean, abs=0.06 if place < 4 else 1e-6)
        own = fit.summary().loc["Intercept", "se"] ** 2
        assert 0.88 * variance < found["se"][place] ** 2 < 1.12 * (variance + own)


@pytest.mark.slow
def test_without_a_reading_it_is_that_law_exactly(data, fit):
    rows = ROWS.assign(w=np.nan)
    found = fit.predict(rows, draws=50)["estimate"]
    for place in range(len(rows)):
        both = pd.concat([data, rows.iloc[[place]]], ignore_index=True)
        assert found[place] == pytest.approx(
            groups.conditional(both, estimates(fit), TERMS, len(data))[0], abs=1e-6
        )
    alone = fit.predict(rows.iloc[[2]], draws=50)
    pd.testing.assert_frame_equal(alone, fit.predict(rows, draws=50).iloc[[2]])
    # A subject's clinic need not be said again. Without the columns, the groups are new ones.
    assert fit.predict(rows.drop(columns="clinic"), draws=50)["estimate"][0] == pytest.approx(
        found[0]
    )
    assert fit.predict(rows[["t", "w"]], draws=50)["estimate"][0] == pytest.approx(found[4])


@pytest.mark.slow
def test_the_random_effects_and_true_values_are_conditional_means(data, fit):
    values, n = estimates(fit), len(data)
    mean, cov = groups.joint_law(data, values, TERMS)
    pull = np.linalg.solve(cov, groups.observed(data, values) - mean)
    for name, (keys, terms) in TERMS.items():
        sums = (
            pd.DataFrame(groups.design_of(data, terms) * pull[:n, None])
            .groupby(data[keys[0]])
            .sum()
        )
        table = fit.random_effects(name, draws=50)
        assert list(table.columns.unique(0)) == terms
        wanted = sums.to_numpy() @ groups.effects_cov(values, name, terms)
        np.testing.assert_allclose(table.xs("estimate", axis=1, level=1), wanted, atol=1e-6)
    centre, truth = groups.truth_law(data, values, TERMS)
    wanted = centre + truth @ (values["w"] * pull[:n] + pull[n:])
    np.testing.assert_allclose(fit.true_values(draws=50)["w", "estimate"], wanted, atol=1e-6)
    with pytest.raises(bme.SpecificationError, match="Unknown group"):
        fit.random_effects("ward")
    assert len(fit.plot.random_effects()) == 2
    plt.close("all")


@pytest.mark.slow
def test_a_subjects_constant_truth_stays_when_it_is_predicted_in_another_clinic():
    data = clinic_panel(8, 6).assign(w=lambda d: d.groupby("id")["w"].transform("first"))
    errors = {"w": bme.Classical(sd=0.6, level="subject")}
    fit = quietly(glmm(data, "y ~ w + (1 | clinic)", errors=errors), "mcem")
    rows = pd.DataFrame({"id": 0, "clinic": [0, 3, 5, 99], "t": 9.0, "w": np.nan})
    found = fit.predict(rows, draws=50)
    of_clinics = fit.random_effects("clinic", draws=50)["Intercept", "estimate"]
    effects = np.r_[of_clinics.loc[[0, 3, 5]], 0]
    np.testing.assert_allclose(np.diff(found["estimate"]), np.diff(effects), atol=1e-6)


@pytest.mark.slow
def test_replicates_vary_as_new_subjects_in_new_groups_do(data, fit):
    replicates, n = fit.replicates(3000, 0), len(data)
    mean, cov = groups.joint_law(data, estimates(fit), TERMS)
    gain = np.linalg.solve(cov[n:, n:], cov[n:, :n]).T
    wanted = cov[:n, :n] - gain @ cov[n:, :n] + fit.summary().loc["Intercept", "se"] ** 2
    assert np.abs(np.cov(replicates.T) - wanted).max() < 0.3
    assert np.abs(replicates.mean(axis=0) - mean[:n] - gain @ (data["w"] - mean[n:])).max() < 0.12


def test_the_covariance_matrices_include_slopes_and_serial_effects(data):
    visits = pd.DataFrame({"id": 0, "t": [0.0, 1.0, 2.5, 3.0]})
    for covariance in (None, bme.Autoregressive()):
        fit = quietly(glmm(data, "y ~ t + (t | id)", covariance=covariance), "mcem")
        values = estimates(fit) | {"var_residual": 0}
        found = {
            k: x["estimate"].to_numpy() for k, x in vars(fit.covariance_matrices(visits)).items()
        }
        sigma = groups.response_cov(visits, values, {"subject": TERMS["subject"]})
        np.testing.assert_allclose(found["Sigma"], sigma, atol=1e-9)
        np.testing.assert_allclose(found["T"] @ sigma @ found["T"].T, found["D"], atol=1e-9)


def test_averages_are_over_slopes_and_groups_too():
    data = clinic_panel(10, 6, 4, family="bernoulli")
    held = {"var_subject": 0.5, "var_subject[t]": 0.6, "var_clinic": 1.5}
    model = glmm(data, "y ~ t + (t || id) + (1 | clinic)", family="bernoulli", fixed=held)
    fit, (nodes, weights) = quietly(model, "mcem"), np.polynomial.hermite_e.hermegauss(60)
    beta, t = fit.summary()["estimate"].to_numpy()[:2], data["t"].to_numpy()

    def mean(t):
        spread = np.sqrt(2 + 0.6 * t**2)[:, None] * nodes
        return expit((beta[0] + beta[1] * t)[:, None] + spread) @ weights / weights.sum()

    np.testing.assert_allclose(fit.predict(data[["t"]])["estimate"], mean(t), atol=1e-4)
    slope = np.mean(mean(t + 1e-5) - mean(t - 1e-5)) / 2e-5
    assert fit.marginal_effects().loc["t", "estimate"] == pytest.approx(slope, abs=1e-4)
    design = np.column_stack([np.ones(len(t)), t])
    averaged = expit(design @ fit.population_averaged()["estimate"].to_numpy())
    assert np.abs(design.T @ (mean(t) - averaged)).max() / len(t) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        "nuts",
        "mcem",
        *(pytest.param(x, marks=pytest.mark.long) for x in ("corrected", "calibration")),
    ],
)
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (FORMULA, "gaussian"),
        pytest.param("y ~ w + t + (w || id) + (1 | clinic)", "poisson", marks=pytest.mark.long),
    ],
)
def test_every_method_answers_and_is_saved_whole(method, formula, family, tmp_path):
    data = clinic_panel(8, 5, 3, family=family)
    model = glmm(data, formula, errors=NOISY, family=family)
    fit = quietly(
        model, method, **({"draws": 150, "tune": 150, "chains": 2} if method == "nuts" else {})
    )
    fit.save(tmp_path / "fit.nc")
    with ignoring(bme.BayesMeWarning):
        again, reference = bme.load(tmp_path / "fit.nc"), quietly(model, "mcem")
        for answer in (
            lambda f: f.summary(),
            lambda f: f.predict(ROWS, draws=50, interval="response"),
            lambda f: f.random_effects("clinic", draws=50),
        ):
            pd.testing.assert_frame_equal(answer(again), answer(fit))
        ours, theirs = (
            f.random_effects(draws=50)["Intercept", "estimate"] for f in (fit, reference)
        )
        assert np.corrcoef(ours, theirs)[0, 1] > 0.9
        assert fit.marginal_effects().loc["w", "estimate"] > 0
        assert fit.population_averaged().loc["w", "estimate"] > 0
        assert np.corrcoef(fit.true_values(draws=20)["w", "estimate"], data["x"])[0, 1] > 0.8
        assert fit.influence.shape[0] == 40
        assert fit.sample_posterior_predictive(8)["posterior_predictive"]["y"].shape[-1] == len(
            data
        )


@pytest.mark.slow
def test_the_posterior_of_a_level_and_its_cross_validation_are_exact(data):
    model = glmm(
        data,
        "y ~ x + (1 | clinic)",
        fixed={"var_subject": 0.5, "var_clinic": 0.4, "var_residual": 0.6, "x": 0.5},
    )
    fit = short_nuts(model, draws=1500, keep_latent=True)
    kept = fit.idata["posterior"]["clinic_effect"]
    table = fit.random_effects("clinic", draws=3000)["Intercept"]
    np.testing.assert_allclose(kept.mean(["chain", "draw"]), table["estimate"], atol=0.05)
    np.testing.assert_allclose(kept.std(["chain", "draw"]), table["se"], rtol=0.1)
    # The intercept's prior is wide, so it acts as a very large variance.
    terms, values = (
        {
            "subject": (["id"], ["Intercept"]),
            "clinic": TERMS["clinic"],
            "all": (["all"], ["Intercept"]),
        },
        estimates(fit) | {"var_all": 1e3},
    )
    data = data.assign(all=0)
    whole = groups.loglik(data, values, terms)
    wanted = sum(whole - groups.loglik(data[data["id"] != i], values, terms) for i in range(24))
    with ignoring(bme.ConvergenceWarning):
        found = fit.loo(3000)
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(
        wanted, abs=0.5
    )
    assert fit.sample_prior_predictive(20)["prior_predictive"]["y"].shape == (1, 20, len(data))


@pytest.mark.slow
def test_the_plain_pymc_model_has_the_same_posterior():
    assert_same_posterior(
        glmm(clinic_panel(3, 2, 2), "y ~ w + (t | id) + (1 | clinic)", errors=NOISY)
    )


@pytest.mark.slow
def test_the_command_line_fits_them(data, tmp_path):
    data.assign(weight=1 + data["id"] % 2).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.toml").write_text(
        'model = "glmm"\nformula = "y ~ w + t + (1 | id) + (1 | clinic)"\nsubject = "id"\n'
        'time = "t"\nweights = "weight"\ncluster = "clinic"\nmethods = ["mcem"]\n'
        'covariance = "autoregressive"\n[errors.w]\nkind = "classical"\nsd = 0.6\n'
    )
    paths = [str(tmp_path / name) for name in ("model.toml", "data.csv", "out")]
    assert cli.main(["fit", *paths[:2], "--out", paths[2]]) == 0
    fit = bme.load(tmp_path / "out" / "mcem.nc")
    assert (fit.model.weights, fit.details["clusters"]) == ("weight", 6)
    assert {"var_serial", "var_clinic", "exposure_clinic[w]"} <= set(fit.summary().index)
