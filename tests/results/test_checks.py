"""ArviZ, predictive draws, cross-validation and figures."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.axes import Axes
from scipy import stats
from scipy.special import expit, logsumexp

import bayes_me as bme
from bayes_me.backend.compat import import_arviz
from bayes_me.estimators.table import methods_of
from bayes_me.results.plots.checks import sample_regressogram
from bayes_me.studies import simulate_counts, simulate_glmm, simulate_ordinal
from tests.helpers import estimates, glmm, gql, ignoring, mcem, noisy_panel, short_nuts
from tests.oracles.mixed import Covariate, gaussian_loglik, given_records, integrate

az = import_arviz()
IS_OLD = az.__version__.startswith("0.")
W, ERRORS = [Covariate("w", ["w"])], {"w": bme.Classical(sd=0.6)}
BRIEF = {"draws": 60, "tune": 80}


def pointwise(loo):
    return loo.loo_i if IS_OLD else loo.elpd_i


@pytest.fixture(scope="module")
def fits():
    gaussian = simulate_glmm(80, 4, family="gaussian", seed=0).model()
    counts, ordinal = (
        simulate_counts(80, rho=0.4, seed=0).model(),
        simulate_ordinal(150, seed=0).model(),
    )
    with ignoring(bme.IdentificationWarning):
        found = {"mcem": mcem(gaussian), "gql": gql(counts), "gee2": ordinal.fit("gee2")}
        models = {"gaussian": gaussian, "counts": counts, "ordinal": ordinal}
        return found | {name: short_nuts(model, **BRIEF) for name, model in models.items()}


@pytest.mark.parametrize("name", ["gaussian", "counts", "ordinal", "mcem", "gql", "gee2"])
def test_idata_is_labelled_and_its_replicates_resemble_the_data(fits, name):
    fit = fits[name]
    idata, ours = fit.sample_posterior_predictive(120), fit.summary()
    theirs = az.summary(idata, var_names=["coefficient"], round_to="none", kind="stats")
    ours = ours.loc[[label[len("coefficient[") : -1] for label in theirs.index]]
    assert theirs["mean"].to_numpy() == pytest.approx(ours["estimate"].to_numpy())
    # A sandwich's draws have the spread of its t interval, which is more than its standard error.
    ends = idata["posterior"]["coefficient"].quantile([0.025, 0.975], ["chain", "draw"]).to_numpy()
    assert ends[1] - ends[0] == pytest.approx((ours["upper"] - ours["lower"]).to_numpy(), rel=0.06)
    assert ("Not a posterior" in idata["posterior"].attrs.get("note", "")) == (fit.method != "nuts")

    (response,) = idata["observed_data"].data_vars
    observed, replicates = idata["observed_data"][response], idata["posterior_predictive"][response]
    data = fit.model.prepared.source
    assert list(observed.to_numpy()) == list(data[response])
    assert list(observed["subject"].to_numpy()) == list(data[fit.model.subject])
    values = np.vstack([observed, replicates.to_numpy().reshape(120, -1)])
    lag_one = [np.corrcoef(x[1:], x[:-1])[0, 1] for x in values]
    reading = data["w" if "w" in data else "x1" if "x1" in data else "W"]
    for statistic in (
        values.mean(axis=1),
        values.std(axis=1),
        np.array(lag_one),
        values @ (reading - reading.mean()),
    ):
        assert abs(statistic[0] - statistic[1:].mean()) < 3 * statistic[1:].std()


@pytest.mark.parametrize("name", ["gaussian", "ordinal", "gql"])
def test_arviz_plots_work_unaided(fits, name):
    idata = fits[name].sample_posterior_predictive(8)
    plots = [az.plot_forest, az.plot_ppc if IS_OLD else az.plot_ppc_dist]
    plots += [az.plot_energy] * (name != "gql") + [az.plot_trace, az.plot_rank] * (name == "gql")
    for plot in plots:
        assert plot(idata) is not None
    assert az.plot_pair(idata, var_names=["coefficient"]) is not None


@pytest.mark.parametrize("name", ["gaussian", "counts", "ordinal"])
def test_prior_draws_follow_the_stated_prior(fits, name):
    term = {"gaussian": "z", "counts": "x1", "ordinal": "treatment"}[name]
    model = fits[name].model.replace(priors={term: pm.Normal.dist(1, 0.1)})
    unused = pytest.warns(bme.SpecificationWarning, match=f"takes no priors.*'{term}'")
    with unused, ignoring(bme.IdentificationWarning):
        idata = model.fit(methods_of(model.prepared)[1], progress=False).sample_prior_predictive(
            100
        )
    draws = idata["prior"]["coefficient"].sel(coefficient_term=term).to_numpy().ravel()
    assert stats.kstest(draws, stats.norm(1, 0.1).cdf).pvalue > 1e-3
    (values,) = idata["prior_predictive"].data_vars.values()
    assert np.isfinite(values).all()
    assert values.shape == (1, 100, len(model.prepared.source))


@pytest.mark.long
def test_loo_and_influence_agree_with_refitting_without_a_subject():
    data = noisy_panel(25)
    fit = short_nuts(glmm(data, errors=ERRORS), draws=1000)
    with ignoring(bme.ConvergenceWarning):
        loo = pointwise(fit.loo(draws=2000))
    influence = fit.influence["w"]
    for subject in (influence.abs().idxmax(), 0):
        rows = data[data["id"] == subject]
        refit = short_nuts(
            glmm(data.assign(y=data["y"].mask(data["id"] == subject)), errors=ERRORS), draws=1000
        )
        draws = pd.DataFrame(
            refit.parameters.sample(10**6)[::2], columns=refit.summary().index
        ).to_dict("records")
        logs = [gaussian_loglik(rows, W, p) - given_records(rows, W, p)[0] for p in draws]
        assert float(loo.sel(subject=subject)) == pytest.approx(
            logsumexp(logs) - np.log(len(logs)), abs=0.15
        )
    subject = influence.abs().idxmax()
    without = short_nuts(glmm(data[data["id"] != subject], errors=ERRORS), draws=1000)
    assert influence[subject] == pytest.approx(
        estimates(fit)["w"] - estimates(without)["w"], rel=0.35
    )


def test_a_binary_subjects_likelihood_has_its_latent_values_integrated_out():
    data = noisy_panel(100).assign(y=lambda d: (d["y"] > 2.5).astype(int))
    fit = mcem(glmm(data, family="bernoulli", errors=ERRORS), tol=0.3)
    point = fit.parameters.sample(1)
    ours, p = (
        fit.post_fit.integrator.logliks(point)[0][0],
        dict(zip(fit.summary().index, point[0], strict=True)),
    )
    for subject, rows in data[data["id"] < 10].groupby("id"):
        _, mean, cov = given_records(rows, W, p)
        centre = p["Intercept"] + p["z"] * rows["z"].to_numpy() + p["w"] * mean

        def logp(linear, y=rows[["y"]].to_numpy()):  # noqa: B008
            return stats.bernoulli.logpmf(y, expit(linear)).sum(axis=0)

        expected = integrate(logp, centre, p["w"] ** 2 * cov + p["var_subject"], 25)
        assert ours[subject] == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
def test_loo_prefers_the_true_covariance_and_refuses_other_data(fits):
    true, model = fits["gaussian"], fits["gaussian"].model
    others = {
        "intercept": model.replace(covariance=bme.RandomIntercept()),
        "none": model.replace(covariance=None),
    }
    with ignoring(bme.IdentificationWarning, bme.ConvergenceWarning, UserWarning):
        named = {"true": true} | {k: short_nuts(m, **BRIEF) for k, m in others.items()}
        table = bme.compare(named).loo()
        assert list(az.compare({k: fit.loo() for k, fit in named.items()}).index) == list(
            table.index
        )
    assert list(table.index) == ["true", "intercept", "none"]
    other = short_nuts(simulate_glmm(80, 4, family="gaussian", seed=1).model(), draws=4, tune=10)
    with pytest.raises(bme.SpecificationError, match="different responses"):
        bme.compare({"one": true, "other": other}).loo()
    with pytest.raises(bme.SpecificationError, match="needs a posterior"):
        fits["mcem"].loo()


def test_loo_names_a_subject_that_it_cannot_leave_out():
    data = noisy_panel(20)
    data.loc[data["id"] == 7, "y"] += 60
    with pytest.warns(bme.ConvergenceWarning, match=r"unreliable for .*\(.*7"):
        short_nuts(glmm(data)).loo()


def test_the_sample_regressogram_is_the_modified_cholesky_of_the_sample_covariance():
    values = np.random.default_rng(0).normal(size=(30, 4)).cumsum(axis=1)
    lags, garps, _, variances = sample_regressogram(
        values.reshape(1, -1), np.arange(120).reshape(30, 4)
    )
    root = np.linalg.cholesky(values.T @ values)
    lower = np.linalg.inv(root / np.diag(root))
    assert garps[0] == pytest.approx([-lower[j, j - k] for j in range(4) for k in range(1, j + 1)])
    assert list(lags) == [1, 1, 2, 1, 2, 3]
    assert variances[0] == pytest.approx(np.diag(root) ** 2 / (30 - np.arange(4)))


@pytest.mark.parametrize(
    ("name", "figure", "options"),
    [
        ("gee2", "odds_ratios", {}),
        ("counts", "rate_ratios", {}),
        ("gaussian", "trajectories", {"by": "group"}),
        ("ordinal", "trajectories", {"column": "W"}),
        ("mcem", "regressogram", {"draws": 20}),
        ("mcem", "covariance", {"visits": {"group": 1}, "matrix": "T"}),
        ("ordinal", "misclassification", {}),
        ("gql", "rootogram", {"draws": 20}),
        ("gee2", "rootogram", {"draws": 20}),
        ("mcem", "trace", {}),
        ("counts", "influence", {}),
        ("gee2", "influence", {"parameters": "treatment"}),
    ],
)
def test_figures_are_labelled_matplotlib_axes(fits, name, figure, options):
    for ax in np.ravel(getattr(fits[name].plot, figure)(**options)):
        assert isinstance(ax, Axes)
        assert ax.get_xlabel()
        assert ax.has_data()


def test_figures_show_the_fits_numbers(fits):
    ratios = fits["gee2"].plot.odds_ratios().lines[1].get_xdata()
    assert list(ratios) == list(fits["gee2"].odds_ratios()["estimate"])
    heights = [bar.get_height() ** 2 for bar in fits["gee2"].plot.rootogram(draws=20).patches]
    assert heights == pytest.approx(np.bincount(fits["gee2"].model.prepared.source["S"]))
    trend = fits["gql"].model.plot_trajectories().lines[0].get_ydata()
    assert list(trend) == pytest.approx(list(fits["gql"].fitted_by_time()["mean"]))


@pytest.mark.parametrize(
    ("name", "figure"),
    [("mcem", "rootogram"), ("gql", "trace"), ("gql", "covariance"), ("mcem", "misclassification")],
)
def test_a_figure_that_does_not_apply_says_so(fits, name, figure):
    with pytest.raises(bme.SpecificationError):
        getattr(fits[name].plot, figure)()


def test_labels_are_escaped_in_html_and_literal_in_figures():
    name = "<img src=x onerror=alert(1)> $^$"
    model = glmm(noisy_panel().rename(columns={"z": name, "y": "a/b<i>"}), f"`a/b<i>` ~ `{name}`")
    fit = mcem(model)
    comparison = bme.compare({"<script>": fit})
    result = bme.sensitivity(model, {name: {"sd": [0, 0.1]}}, "mcem")
    for shown in (model, fit, comparison, result):
        html = shown._repr_html_()
        assert "&lt;img" in html
        assert not any(tag in html for tag in ("<img", "<script", "<i>"))
    for axes in (
        comparison.plot(),
        fit.plot.influence(),
        result.plot(),
        model.plot_trajectories(name),
    ):
        np.ravel(axes)[0].figure.canvas.draw()
    assert list(fit.idata["observed_data"].data_vars) == ["a_b<i>"]
