"""Each of ArviZ's functions is right on a fit or raises, as docs/arviz.md says."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.stats import multivariate_normal, norm

import bayes_me as bme
from bayes_me.backend.compat import as_inference_data, groups_of, import_arviz, set_group
from bayes_me.results.post_fit import PostFit
from tests.helpers import glmm, ignoring, mcem, quietly, short_nuts

az = import_arviz()
IS_OLD = az.__version__.startswith("0.")
SAVED = Path(__file__).parent / "saved"
MANUAL = (Path(__file__).parents[2] / "docs" / "arviz.md").read_text(encoding="utf-8")
VERDICTS = {
    name: verdict
    for names, verdict in re.findall(
        r"^\| (.*?) \| (Right|Conditional|Raises|Not applicable) \|", MANUAL, re.MULTILINE
    )
    for name in re.findall(r"`(\w+)`", names)
}
#: They take bare arrays, figures or other libraries' results, or they lay out any dataset.
OF_NO_POSTERIOR = (
    r"from_\w+|\w+_to_(dataset|data_?array|dataframe|ndarray)|xarray_\w+_iter|add_(bands|lines)"
    r"|(clear|get)_data_home|list_datasets|load_arviz_data|citations|get_function|make_attrs"
    r"|generate_dims_coords|explode_dataset_dims|hexbin|histogram2d|kde2d|autoco(rr|v)|psislw"
    r"|smooth_data|make_ufunc|wrap_xarray_ufunc|(create|show)_layout|output_(file|notebook)"
    r"|ColumnDataSource|plot_(dot|ecdf|hdi|kde)"
)
VARIANCES = {"var_subject": 0.5, "var_residual": 0.4, "var_clinic": 1.0}
PRIOR_SD = 2.0

# Few subjects make leaving one out matter, and so make some Pareto k high.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Leaving one out is unreliable", "ignore:Estimated shape parameter"
)


def study(n_subjects=16, n_visits=3):
    """Shuffled rows with dropout and blanks. The subject p3 has no response."""
    rng, subject = np.random.default_rng(0), np.arange(n_subjects).repeat(n_visits)
    data = pd.DataFrame({"id": [f"p{x}" for x in subject], "clinic": subject % 4})
    data["t"], data["z"] = np.tile(range(n_visits), n_subjects), rng.normal(size=len(data))
    effects = 0.7 * rng.normal(size=n_subjects)[subject] + rng.normal(size=4)[subject % 4]
    data["y"] = 0.2 * data["z"] + effects + 0.6 * rng.normal(size=len(data))
    if n_visits > 1:
        data.loc[(subject == 3) | (rng.random(len(data)) < 0.1), "y"] = np.nan
        data = data[(subject % 5 > 0) | (data["t"] < 2)]
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


def conjugate(data, *, clinics=False, **options):
    """A posterior with known variances, whose every answer has a closed form."""
    fixed = {k: x for k, x in VARIANCES.items() if clinics or k != "var_clinic"}
    priors = {name: pm.Normal.dist(0, PRIOR_SD) for name in ("Intercept", "z")}
    model = glmm(data, "y ~ z" + " + (1 | clinic)" * clinics, fixed=fixed, priors=priors)
    return short_nuts(model, **{"draws": 2000} | options)


def dense(data, *, clinics=False):
    """The rows with a response, their design, and their covariance given the coefficients."""
    rows = data.dropna(subset="y")
    same = {x: np.equal.outer(*[rows[x].to_numpy(dtype=object)] * 2) for x in ("id", "clinic")}
    cov = 0.5 * same["id"] + 0.4 * np.eye(len(rows)) + 1.0 * clinics * same["clinic"]
    return rows, np.column_stack([np.ones(len(rows)), rows["z"]]), cov


def exactly_left_out(data, *, clinics=False):
    """Each row's predictive mean and SD without its subject, and each subject's log score."""
    rows, design, cov = dense(data, clinics=clinics)
    cov, y = cov + PRIOR_SD**2 * design @ design.T, rows["y"].to_numpy()
    mean, sd, score = np.zeros(len(y)), np.zeros(len(y)), {}
    for subject in rows["id"].unique():
        own = (rows["id"] == subject).to_numpy()
        gain = np.linalg.solve(cov[~own][:, ~own], cov[~own][:, own]).T
        left = cov[own][:, own] - gain @ cov[~own][:, own]
        mean[own], sd[own] = gain @ y[~own], np.sqrt(np.diag(left))
        score[subject] = multivariate_normal.logpdf(y[own], mean[own], left)
    return mean, sd, pd.Series(score)


def coefficients(data):
    """The exact posterior's mean and covariance."""
    rows, design, cov = dense(data)
    weighted = np.linalg.solve(cov, design).T
    spread = np.linalg.inv(weighted @ design + np.eye(2) / PRIOR_SD**2)
    return spread @ weighted @ rows["y"].to_numpy(), spread


def pointwise(result):
    return result.loo_i if IS_OLD else result.elpd_i


def assert_mixing_raises(idata):
    """By ArviZ's check of the shapes or labels, and not for a missing group or argument."""
    names = [name for name, x in VERDICTS.items() if x == "Raises" and hasattr(az, name)]
    assert len(names) == (2 if IS_OLD else 9)
    (y,) = idata["observed_data"].data_vars
    for name in names:
        arguments = {"y": y} if IS_OLD else {"var_name": y} if name == "loo_r2" else {}
        with pytest.raises(ValueError, match=r"same shape|align|imension.*(row|subject)|permuted"):
            getattr(az, name)(idata, **arguments)


@pytest.fixture(scope="module")
def fit():
    fit = conjugate(study())
    fit.compute_log_likelihood()
    return fit


@pytest.fixture(scope="module")
def grouped():
    # Leaving out a subject of a small clinic can leave under a tenth of the draws effective.
    return conjugate(study(), clinics=True, keep_latent=True, draws=10_000)


def test_the_manual_classifies_every_function_that_takes_a_posterior():
    public = {x for x in dir(az) if x[0] != "_" and inspect.isfunction(getattr(az, x))}
    assert len(public) > 80
    unknown = {x for x in public - set(VERDICTS) if not re.fullmatch(OF_NO_POSTERIOR, x)}
    assert not unknown, "Read these functions' source, and add them to docs/arviz.md."


@pytest.mark.parametrize("options", [{}, {"draws": 40}, {"subjects": "known"}], ids=str)
def test_functions_that_would_pair_subjects_with_rows_raise(fit, options):
    idata = fit.sample_posterior_predictive(**options)
    assert idata["log_likelihood"]["y"].dims == ("chain", "draw", "subject")
    assert_mixing_raises(idata)
    assert_mixing_raises(idata.isel(draw=slice(20)))


def test_the_guard_leaves_the_log_likelihood_usable(fit):
    group, plain = groups_of(fit.idata)["log_likelihood"], fit.loo()
    assert "subject" in group.indexes
    table = az.summary(fit.idata, group="log_likelihood", kind="stats", round_to="none")
    np.testing.assert_allclose(table["mean"], group["y"].mean(["chain", "draw"]))
    some = az.loo(fit.idata.sel(subject=["p2", "p1"]), pointwise=True)
    assert (pointwise(some) - pointwise(plain)).values.tolist() == [0, 0]
    assert "loo_predictive" in repr(group.xindexes["row"])


def test_they_raise_on_a_saved_fit_whoever_opens_it(fit, tmp_path):
    fit.sample_posterior_predictive()
    fit.save(tmp_path / "fit.nc")
    loaded, alone = bme.load(tmp_path / "fit.nc").idata, az.from_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(*(groups_of(x)["log_likelihood"] for x in (loaded, fit.idata)))
    for idata in (loaded, alone):
        assert_mixing_raises(idata)
        found = pointwise(az.loo(idata, var_name="y", pointwise=True))
        np.testing.assert_allclose(np.ravel(found), pointwise(fit.loo()))


def test_they_raise_on_a_fit_of_an_earlier_version():
    with ignoring(bme.BayesMeWarning):
        old = bme.load(SAVED / "v5-py312-poisson_ar-nuts.nc")
    assert "row" in old.idata["log_likelihood"].xindexes
    assert_mixing_raises(old.sample_posterior_predictive())


@pytest.mark.parametrize("is_sorted", [False, True])
def test_with_one_row_a_subject_they_raise_or_are_right(is_sorted):
    data = study(30, 1).assign(id=lambda d: d["id"].str[1:].astype(int))
    data = data.sort_values("id") if is_sorted else data
    priors = {name: pm.Normal.dist(0, PRIOR_SD) for name in ("Intercept", "z")}
    model = glmm(data, "y ~ z", covariance=None, fixed={"var_residual": 0.9}, priors=priors)
    fit = short_nuts(model, draws=1000)
    fit.compute_log_likelihood()
    assert_mixing_raises(fit.sample_posterior_predictive(subjects="known"))
    idata = fit.sample_posterior_predictive()
    if IS_OLD and is_sorted:
        mean, sd, _ = exactly_left_out(data)
        # 0.05 is four standard errors of a share of 1,600 effective draws.
        np.testing.assert_allclose(az.loo_pit(idata, y="y"), norm.cdf(data["y"], mean, sd), 0, 0.05)
    else:
        assert_mixing_raises(idata)
        assert_mixing_raises(idata.isel(draw=slice(500)))
    np.testing.assert_array_equal(
        np.ravel(az.loo(idata, pointwise=True).pareto_k), fit.loo().pareto_k
    )


def test_our_cross_validation_is_arvizs_and_shares_one_log_likelihood(monkeypatch):
    calls, logliks = [], PostFit.logliks
    monkeypatch.setattr(PostFit, "logliks", lambda *x: calls.append(x[1]) or logliks(*x))
    fits = {x: short_nuts(glmm(study(), f"y ~ {x}"), draws=600) for x in ("z", "t")}
    ours, table = fits["z"].loo(), bme.compare(fits).loo()
    assert "log_likelihood" not in groups_of(fits["z"].idata)
    idatas = {label: x.compute_log_likelihood() for label, x in fits.items()}
    theirs = az.loo(idatas["z"], pointwise=True)
    np.testing.assert_array_equal(ours.pareto_k, theirs.pareto_k)
    np.testing.assert_array_equal(pointwise(ours), pointwise(theirs))
    unrounded = {} if IS_OLD else {"round_to": "none"}
    pd.testing.assert_frame_equal(table, az.compare(idatas, **unrounded), check_exact=True)
    assert calls == [1200, 1200]
    assert (ours.n_samples, fits["z"].loo(300).n_samples) == (1200, 300)


@pytest.mark.parametrize("clinics", [False, True])
def test_predictions_without_the_subject_are_those_of_the_closed_form(fit, grouped, clinics):
    data, chosen = study(), grouped if clinics else fit
    mean, sd, score = exactly_left_out(data, clinics=clinics)
    held_out, y = chosen.loo_predictive(), data["y"].dropna()
    found, draws = held_out["loo"], held_out["posterior_predictive"]["y"]
    assert found["row"].values.tolist() == y.index.tolist()
    # Four standard errors of a mean, an SD and a share, from 1,000 effective draws.
    for values in (found["mean"], draws.mean(["chain", "draw"])):
        np.testing.assert_allclose((values - mean) / sd, 0, atol=0.125)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.09)
    np.testing.assert_allclose(found["pit"], norm.cdf(y, mean, sd), atol=0.063)
    np.testing.assert_allclose(pointwise(chosen.loo()).sel(subject=[*score.index]), score, 0, 0.125)
    expected = chosen.loo().pareto_k.sel(subject=found["subject"].values)
    np.testing.assert_array_equal(found["pareto_k"], expected)
    with pytest.raises(TypeError, match="log likelihood not found"):
        az.loo(held_out, var_name="y")
    if not IS_OLD:
        rmse = az.metrics(held_out, round_to="none").mean
        assert rmse == pytest.approx(np.sqrt(np.mean((y - mean) ** 2)), rel=0.02)


def test_the_pit_of_a_count_lies_in_its_step_and_no_trials_need_no_weights():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(40).repeat(2), "t": [0, 1] * 40, "n": 2})
    data.loc[data["id"] == 3, "n"] = 0
    data = data.assign(y=rng.binomial(data["n"], 0.5)).sample(frac=1, random_state=0)
    model = glmm(data, "y ~ 1", family="binomial", trials="n", covariance=None)
    fit = short_nuts(model.replace(priors={"Intercept": pm.Normal.dist(0, 0.01)}), draws=1000)
    found, tried = fit.loo_predictive()["loo"], data["n"].to_numpy() > 0
    steps, y = np.array([0, 0.25, 0.75, 1]), data["y"].to_numpy()[tried]
    within = (found["pit"].values[tried] - steps[y]) / np.diff(steps)[y]
    assert -0.16 < within.min() < 0.16  # four standard errors of a step's end
    assert 0.84 < within.max() < 1.16
    assert np.isnan(found["pareto_k"].values).tolist() == (~tried).tolist()
    assert not found["mean"].values[~tried].any()


def test_a_frequentist_fit_has_nothing_to_leave_out_or_diagnose():
    fit = mcem(glmm(study(), "y ~ z"))
    idata = fit.sample_posterior_predictive(8)
    with pytest.raises(bme.SpecificationError, match="needs a posterior"):
        fit.loo_predictive()
    with pytest.raises(TypeError, match="log likelihood not found"):
        az.loo(idata)
    with pytest.raises((ValueError, KeyError), match=r"sample_stats|energy"):
        az.bfmi(idata)


def test_latent_values_are_in_the_order_of_the_data_and_cannot_be_weighed(grouped):
    data = study().assign(w=lambda d: 10.0 * np.cos(d.index))
    model = glmm(data, errors={"w": bme.Classical(sd=0.01)}, covariance=bme.Autoregressive())
    with ignoring(bme.BayesMeWarning):
        fit = short_nuts(model, draws=20, tune=30, keep_latent=True)
    posterior = groups_of(fit.idata)["posterior"]
    rows = posterior["row"].to_numpy()
    assert (np.diff(rows) > 0).all()
    truth = posterior["true_value"].sel(covariate="w")
    np.testing.assert_allclose(truth.mean(["chain", "draw"]), data["w"].iloc[rows], atol=0.05)
    # Without a residual, a row's effect is what the coefficients leave of its response.
    draw, seen = posterior.isel(chain=0, draw=-1), data.iloc[rows]
    fixed = np.c_[np.ones(len(rows)), truth[0, -1], seen["z"]] @ draw["coefficient"].values
    gaps = (seen["y"] - fixed - draw["row_effect"].values).dropna()
    np.testing.assert_allclose(gaps, 0, atol=0.01)
    fit.idata = as_inference_data({"posterior": posterior.isel(row=slice(None, None, -1))})
    xr.testing.assert_identical(groups_of(fit.idata)["posterior"], posterior)  # as in an old file

    idata = grouped.compute_log_likelihood()
    assert "subject_effect[p1]" in az.summary(idata, kind="stats").index
    assert az.plot_forest(idata, var_names=["clinic_effect"]) is not None
    # With the same subjects in both groups, nothing but the guard keeps them apart.
    alike = idata.sel(subject=["p1", "p2"])
    for name in () if IS_OLD else ("subject_effect", "clinic_effect"):
        with pytest.raises(ValueError, match="keep_latent"):
            az.loo_expectations(alike, group="posterior", var_name=name)


def test_a_bayes_factor_is_the_ratio_of_marginal_likelihoods(fit):
    rows, design, cov = dense(study())
    # Against the slope that the data were drawn with: the posterior has no draws near zero.
    with_z, without = (
        multivariate_normal.pdf(rows["y"], mean, cov + PRIOR_SD**2 * x @ x.T)
        for mean, x in [(None, design), (0.2 * design[:, 1], design[:, :1])]
    )
    idata = fit.sample_prior_predictive(4000).sel(coefficient_term="z")
    found = az.bayes_factor(idata, "coefficient", 0.2)
    found = found["BF10"] if IS_OLD else found["coefficient"].sel(bf_type="BF10")
    assert float(found) == pytest.approx(with_z / without, rel=0.25)  # two kernel densities


def test_power_scaling_and_influence_sum_and_weigh_the_subjects(fit):
    groups, (rows, design, cov) = groups_of(fit.idata), dense(study())
    draws = groups["posterior"]["coefficient"]
    residuals = rows["y"].to_numpy() - draws.to_numpy() @ design.T
    whole = ("chain", "draw", "all"), multivariate_normal.logpdf(residuals, cov=cov)[..., None]
    ours = as_inference_data(groups)
    theirs = as_inference_data(groups | {"log_likelihood": xr.Dataset({"y": whole})})
    for idata in (ours, theirs):
        set_group(idata, "log_prior", xr.Dataset({"coefficient": -((draws / PRIOR_SD) ** 2) / 2}))
    for part in ("likelihood", "prior"):
        found, expected = (
            az.psens(x, component=part) if IS_OLD else az.psense(x, group=part)
            for x in (ours, theirs)
        )
        np.testing.assert_allclose(found["coefficient"], expected["coefficient"], rtol=1e-5)
    if not IS_OLD:
        means = az.loo_expectations(ours, group="posterior", var_name="coefficient")[0]
        for subject in rows["id"].unique():
            mean, spread = coefficients(study().query(f"id != '{subject}'"))
            gaps = (means.sel(subject=subject) - mean) / np.sqrt(np.diag(spread))
            np.testing.assert_allclose(gaps, 0, atol=0.125)


@pytest.mark.skipif(IS_OLD, reason="Only ArviZ 1 takes these from a posterior")
def test_r2_finds_no_means_and_metrics_are_by_row(fit):
    idata = fit.sample_posterior_predictive(400)
    with pytest.raises(KeyError):
        az.bayesian_r2(idata, pred_mean="y", scale="var_residual")
    with pytest.raises((AttributeError, ValueError)):
        az.residual_r2(idata)
    rows, design, _ = dense(study())
    errors = rows["y"] - design @ coefficients(study())[0]
    assert az.metrics(idata, "mae", round_to="none").mean == pytest.approx(
        errors.abs().mean(), abs=0.04
    )


@pytest.mark.parametrize("labels", [[1, 2], [1, 2, 3]], ids=["binary", "ordinal"])
def test_categories_are_coded_alike_in_the_data_and_the_replicates(labels):
    data = study(60).dropna(subset="y")
    position = pd.qcut(data["y"], len(labels), labels=False).to_numpy()
    data, is_binary = data.assign(y=np.array(labels)[position]), len(labels) == 2
    model = bme.Ordinal("y ~ z", data, subject="id", time="t", association="independence")
    if is_binary:
        data = data.assign(y=pd.Categorical(np.array(["no", "yes"])[position], ordered=True))
        model = glmm(data, "y ~ z", family="bernoulli", covariance=None)
    idata = quietly(model, "mcem" if is_binary else "gee2").sample_posterior_predictive(200)
    observed, draws = (idata[x]["y"].to_numpy() for x in ("observed_data", "posterior_predictive"))
    np.testing.assert_array_equal(observed, position + (not is_binary))
    shares = [[np.mean(x == k) for k in np.unique(observed)] for x in (observed, draws)]
    np.testing.assert_allclose(*shares, atol=0.03)
    if is_binary and not IS_OLD:
        right = (draws.mean(axis=(0, 1)) > 0.5) == (data["y"] == "yes")
        assert az.metrics(idata, "acc", round_to="none").mean == pytest.approx(right.mean())
    elif not IS_OLD:
        from arviz_stats.helper_stats import isotonic_fit  # what plot_ppc_pava draws

        curves = isotonic_fit(idata, "y", "posterior_predictive", 0.9, "ordinal")
        found = curves["y cumul≤1"].sel(plot_axis=["x", "y"]).mean("x_values")
        np.testing.assert_allclose(found, [np.mean(draws <= 1), np.mean(position == 0)], atol=0.01)
