"""Replicated responses of the fitted subjects, given their own latent values."""

import numpy as np
import pytest
from scipy.special import expit

import bayes_me as bme
from bayes_me.backend.compat import groups_of
from bayes_me.results.inference_data import responses
from tests.helpers import glmm, ignoring, mixed_errors_panel, model_of, quietly, short_nuts


def untidy(n_subjects, kind="gaussian", n_visits=3):
    """Shuffled rows with dropout, and with blank responses."""
    data = mixed_errors_panel(n_subjects, n_visits, kind=kind).assign(clinic=lambda d: d["id"] % 4)
    data["y"] = data["y"].where(np.random.default_rng(1).random(len(data)) > 0.1)
    data = data[(data["id"] % 5 > 0) | (data["t"] < 2)]
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


def replicates(fit, draws=None, **options):
    group = fit.sample_posterior_predictive(draws, subjects="known", **options)
    found = group["posterior_predictive"]["y"]
    return found.to_numpy().reshape(-1, found.sizes["row"])


def assert_standard(z):
    """Of up to some hundreds of standard normals, none is beyond 4.5, and few are large."""
    assert np.abs(z).max() < 4.5
    assert np.mean(z**2) < 1 + 4.5 * np.sqrt(2 / np.size(z))


@pytest.mark.parametrize("kind", ["clinics", "serial"])
def test_gaussian_replicates_follow_the_closed_form_at_each_draw(kind):
    data = untidy(14)
    data.loc[[2, 9], "w"] = np.nan
    fixed = {"var_subject": 0.8, "exposure_between[w]": 0.5, "exposure_within[w]": 0.6}
    fixed |= {"exposure[w|Intercept]": 0.0}
    formula, covariance = "y ~ w + z + (1 | id)", bme.Autoregressive()
    same, near, clinic = (np.equal.outer(*[data[x].values] * 2) for x in ("id", "t", "clinic"))
    of_truth, of_effects = 0.5 * same + 0.6 * (same & near), 0.8 * same
    if kind == "serial":
        fixed |= {"var_serial": 0.7, "rho": 0.5}
        noise = 0.7 * same * 0.5 ** np.abs(np.subtract.outer(*[data["t"].values] * 2))
    else:
        fixed |= {"var_residual": 0.7, "var_clinic": 0.4, "exposure_clinic[w]": 0.3}
        formula, covariance, noise = formula + " + (1 | clinic)", None, 0.7 * np.eye(len(data))
        of_truth, of_effects = of_truth + 0.3 * clinic, of_effects + 0.4 * clinic
    errors = {"w": bme.Classical(sd=0.5, exposure="1")}
    fit = quietly(glmm(data, formula, errors=errors, covariance=covariance, fixed=fixed), "mcem")
    found = replicates(fit, 2000)
    draws = fit.idata["posterior"]["coefficient"].sel(draw=fit.idata["posterior_predictive"].draw)

    read, seen = data["w"].notna().to_numpy(), data["y"].notna().to_numpy()
    gain = of_truth[:, read] @ np.linalg.inv(of_truth[read][:, read] + 0.25 * np.eye(read.sum()))
    truth, left = (gain @ data["w"][read])[seen], (of_truth - gain @ of_truth[read])[seen][:, seen]
    noise, white = noise[seen][:, seen], []
    for (a, b, c), replicate in zip(draws.values.reshape(-1, 3), found, strict=True):
        mean, own = a + b * truth + c * data["z"].values[seen], b**2 * left
        own = own + of_effects[seen][:, seen]
        pull = own @ np.linalg.inv(own + noise)
        centred = replicate - mean - pull @ (data["y"].values[seen] - mean)
        white.append(np.linalg.solve(np.linalg.cholesky(own - pull @ own + noise), centred))
    white, count = np.array(white), len(white)
    assert_standard(white.mean(axis=0) * np.sqrt(count))
    assert_standard((np.mean(white**2, axis=0) - 1) * np.sqrt(count / 2))
    # Noise that subjects shared would show here.
    assert_standard((white.T @ white)[np.triu_indices(seen.sum(), 1)] / np.sqrt(count))


@pytest.mark.slow
def test_binary_replicates_are_like_those_of_nutss_own_latent_values():
    data = untidy(30, "bernoulli", 5)
    errors, fixed = {"w": bme.Classical(sd=0.5)}, {"var_subject": 3.0}
    model = glmm(data, family="bernoulli", errors=errors, fixed=fixed)
    with ignoring(bme.IdentificationWarning):
        fit = short_nuts(model, draws=1000, keep_latent=True)
    found, rows = replicates(fit), data.dropna(subset="y")
    kept = groups_of(fit.idata)["posterior"].stack(sample=["chain", "draw"])
    a, b, c = kept["coefficient"].to_numpy()
    truth = kept["true_value"].sel(covariate="w", row=rows.index).to_numpy()
    effects = kept["subject_effect"].sel(subject=rows["id"].to_numpy()).to_numpy()
    chances = expit(a + b * truth + c * rows[["z"]].to_numpy() + effects).T
    theirs = np.random.default_rng(0).random(chances.shape) < chances

    # Both are at the same parameters, so the gaps are all but independent from draw to draw.
    members = (rows[["id"]].to_numpy() == rows["id"].unique()).astype(float)
    total = members.T @ chances.mean(axis=0)
    for statistic in (
        lambda y: y,
        lambda y: (y @ members - total) ** 2,
        lambda y: (y.sum(axis=1, keepdims=True) - total.sum()) ** 2,
    ):
        gaps = statistic(1.0 * found) - statistic(1.0 * theirs)
        assert_standard(gaps.mean(axis=0) / gaps.std(axis=0) * np.sqrt(len(gaps)))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("kind", "formula", "method"),
    [
        slow("ordinal", "y ~ v + z", "gee2"),
        slow("ordinal", "y ~ v + z", "nuts"),
        slow("ordinal", "y ~ w + v + z", "nuts"),
        ("ordinal", "y ~ z", "gee2"),
        slow("counts", "y ~ w + z", "gql"),
        slow("counts", "y ~ w + v + z", "mcem"),
        slow("gaussian", "y ~ w + z", "calibration"),
        slow("gaussian", "y ~ w + v + z", "corrected"),
        slow("gaussian", "y ~ w + I(w**2) + (1 + t | id)", "nuts"),
        slow("bernoulli", "y ~ w + v + (1 | clinic)", "mcem"),
    ],
)
def test_their_means_are_the_known_subjects_predictions(kind, formula, method):
    data = untidy(80, kind)
    errors = {"w": bme.Classical(sd=0.5), "v": bme.Misclassified(sensitivity=0.85, specificity=0.9)}
    errors = {name: x for name, x in errors.items() if f" {name} " in formula}
    options = {"draws": 500, "chains": 2} if method == "nuts" else {}
    with ignoring(bme.BayesMeWarning):
        fit = quietly(model_of(kind, data, formula, errors=errors), method, **options)
        found, rows = replicates(fit, 1000 if method == "nuts" else 8), data.dropna(subset="y")
        predicted = fit.predict(draws=250).loc[rows.index]
        if method != "nuts":  # whose prediction is at the estimates, so the replicates must be too
            at = np.tile(fit.post_fit.complete.centre, (1000, 1))
            found = responses(fit.prepared.response, fit.post_fit.replicate_known(at, 0)[None])
            found = found["y"].to_numpy()[0]
    if kind == "ordinal":
        predicted, found = predicted.xs(2, axis=1, level=1), found == 2
    # The prediction has a Monte Carlo error too, from at least 100 sets of latent values.
    noise = np.sqrt(found.var(axis=0) / len(found) + (predicted["se"] / 10) ** 2)
    assert_standard(((found.mean(axis=0) - predicted["estimate"]) / noise).to_numpy())


def test_the_kind_is_recorded_and_new_subjects_are_the_default(tmp_path):
    fit = quietly(glmm(untidy(20)), "mcem")
    default = groups_of(fit.sample_posterior_predictive(8))["posterior_predictive"]
    assert default.attrs["subjects"] == "new"
    np.testing.assert_array_equal(replicates(fit, 8), replicates(fit, 8))
    assert not np.array_equal(replicates(fit, 8), replicates(fit, 8, seed=1))
    fit.save(tmp_path / "fit.nc")
    assert bme.load(tmp_path / "fit.nc").idata["posterior_predictive"].attrs["subjects"] == "known"
    with pytest.raises(bme.SpecificationError, match="subjects"):
        fit.sample_posterior_predictive(subjects="old")


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0.5, 9.0])
def test_a_binary_models_serial_effects_are_new_and_its_intercepts_its_own(variance):
    """The larger variance takes the path of truncated normals."""
    data, fixed = untidy(30, "bernoulli"), {"var_subject": 4.0, "var_serial": variance, "rho": 0.3}
    options = {"family": "bernoulli", "covariance": bme.Autoregressive(), "fixed": fixed}
    fit = short_nuts(glmm(data, "y ~ z + (1 | id)", **options), draws=1000, keep_latent=True)
    found, rows, rng = replicates(fit), data.dropna(subset="y"), np.random.default_rng(0)
    kept = groups_of(fit.idata)["posterior"].stack(sample=["chain", "draw"])
    a, c = kept["coefficient"].to_numpy()
    own = (
        a + c * rows[["z"]].to_numpy() + kept["subject_effect"].sel(subject=rows["id"].values).data
    )
    gaps = found - expit(own + np.sqrt(variance) * rng.normal(size=own.shape)).T
    assert_standard(gaps.mean(axis=0) / gaps.std(axis=0) * np.sqrt(len(gaps)))


def test_skewed_effects_are_resampled_to_their_exact_law():
    """A large variance makes the effects far from the normal law that they are proposed from."""
    data = untidy(400, "bernoulli", 2)
    fit = quietly(glmm(data, "y ~ 1", family="bernoulli", fixed={"var_subject": 25.0}), "mcem")
    found, rows = replicates(fit, 600), data.dropna(subset="y")
    used = fit.idata["posterior_predictive"]["draw"]
    intercept = fit.idata["posterior"]["coefficient"].sel(draw=used).to_numpy().reshape(-1, 1)
    grid = np.linspace(-30, 30, 601)
    chance, by_subject = expit(intercept + grid), rows.groupby("id")["y"]
    patterns, z = np.c_[by_subject.transform("sum"), by_subject.transform("size")], []
    for events, size in np.unique(patterns, axis=0):
        weight = np.exp(-(grid**2) / 50) * chance**events * (1 - chance) ** (size - events)
        exact = np.sum(weight * chance, axis=1) / weight.sum(axis=1)
        gaps = found[:, (patterns == [events, size]).all(axis=1)].mean(axis=1) - exact
        z.append(gaps.mean() / gaps.std() * np.sqrt(len(gaps)))
    assert_standard(np.array(z))
