"""Predictions and true values of the models with a linear predictor."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from scipy.special import expit

import bayes_me as bme
from bayes_me import Classical
from bayes_me.studies import simulate_counts, simulate_glmm
from tests.helpers import estimates, glmm, gql, ignoring, mcem, noisy_panel, short_nuts
from tests.model.test_error_layer import CASES, SECOND_ORDER
from tests.oracles.counts import path_logp
from tests.oracles.mixed import Covariate, effect_cov, given_records, normal_grid

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The prediction for a fitted row uses its own response"),
]

W = [Covariate("w", ["w"])]
FEW = {"draws": 20}


def shuffled_with_gaps():
    panel = noisy_panel(40)
    panel.loc[panel.index % 11 == 0, "y"] = np.nan
    return panel.drop(index=[1, 5, 6, 7, 50]).sample(frac=1, random_state=0)


def dense_posterior(rows, covariates, p):
    """The means of the true values and of the mean response, given records and responses."""
    z, (_, mean, cov) = rows["z"].to_numpy(), given_records(rows, covariates, p)
    slopes = np.hstack([p[c.name] * np.eye(len(rows)) for c in covariates])
    centre = p["Intercept"] + p["z"] * z + slopes @ mean
    signal, seen = slopes @ cov @ slopes.T + effect_cov(rows, p), rows["y"].notna().to_numpy()
    total = (signal + p.get("var_residual", 0) * np.eye(len(rows)))[np.ix_(seen, seen)]
    pull = np.linalg.solve(total, (rows["y"].to_numpy() - centre)[seen])
    return mean + (cov @ slopes.T)[:, seen] @ pull, centre + signal[:, seen] @ pull


@pytest.mark.parametrize("case", CASES)
def test_gaussian_predictions_and_true_values_equal_dense_normal_theory(case):
    data, (errors, covariates) = shuffled_with_gaps(), CASES[case]
    with ignoring(bme.IdentificationWarning):
        fit = mcem(glmm(data, f"y ~ {' + '.join(errors)} + z", errors=errors))
        truth, fitted = fit.true_values(**FEW), fit.predict(**FEW)
        alone = fit.predict(data, subjects="new")["estimate"]
    p = estimates(fit)
    assert truth.index.equals(data.index)
    for _, rows in data.sort_values("t").groupby("id"):
        x, mean = dense_posterior(rows, covariates, p)
        ours = np.ravel([truth.loc[rows.index, (name, "estimate")] for name in errors])
        assert ours == pytest.approx(x, abs=1e-5)
        assert fitted.loc[rows.index, "estimate"].to_numpy() == pytest.approx(mean, abs=1e-5)
        if any(getattr(error, "level", "") == "subject" for error in errors.values()):
            continue  # one row does not give its subject's mean z: see test_prediction_edges.py
        row = rows.iloc[-1:].assign(y=np.nan, x_seen=np.nan, s_seen=np.nan, exposed=np.nan)
        assert alone[row.index[0]] == pytest.approx(dense_posterior(row, covariates, p)[1][0])


def test_later_visits_of_a_known_subject_follow_the_chain_and_their_own_reading():
    data, errors = noisy_panel(80, 5), {"w": Classical(sd=0.6, correlation=0.3)}
    covariance = bme.Cholesky(garp=SECOND_ORDER.garp)
    fit = mcem(glmm(data[data["t"] < 3], errors=errors, covariance=covariance))
    later = data[(data["t"] == 4) & (data["id"] < 5)]
    ours = fit.predict(later, **FEW)["estimate"]
    for label, row in later.iterrows():
        rows = data[data["id"] == row["id"]].copy()
        rows.loc[rows["t"] >= 3, ["y", "z"]] = np.nan, row["z"]
        rows.loc[rows["t"] == 3, "w"] = np.nan
        _, mean = dense_posterior(rows, [Covariate("w", ["w"], correlation=0.3)], estimates(fit))
        assert ours[label] == pytest.approx(mean[-1], abs=1e-5)


def test_intervals_cover_the_truth_of_known_and_of_new_subjects():
    study = simulate_glmm(500, 4, family="gaussian", seed=3)
    data, latent = study.data, study.latent
    fitted = (data["id"] % 2 == 0) & (data["visit"] < 4)
    # An error in these would be shared by all rows, so that one data set could not show coverage.
    fixed = study.truth.filter(regex="garp|innovation").to_dict()
    fit = mcem(study.model(data=data[fitted], fixed=fixed))

    def share(table, truth):
        return ((table["lower"] <= truth) & (truth <= table["upper"])).mean()

    assert 0.92 < share(fit.true_values(draws=200)["w"], latent["x"][fitted]) < 0.98
    for rows in (data[(data["id"] % 2 == 0) & (data["visit"] == 4)], data[data["id"] % 2 == 1]):
        assert 0.91 < share(fit.predict(rows, interval="response", draws=200), rows["y"]) < 0.99


@pytest.fixture(scope="module")
def binary():
    data = noisy_panel(150).assign(y=lambda d: (d["y"] > 2.5).astype(int))
    model = glmm(data, "y ~ w + I(w**2) + z", family="bernoulli", errors={"w": Classical(sd=0.6)})
    return data, mcem(model, tol=0.2)


def test_binary_means_equal_quadrature_with_a_squared_true_value(binary):
    data, fit = binary
    p, rows = estimates(fit), data[data["id"] == 3]

    def probability(x, z, u):
        return expit(p["Intercept"] + p["w"] * x + p["I(w ** 2)"] * x**2 + p["z"] * z + u)

    _, mean, cov = given_records(rows, W, p)
    points, logs = normal_grid(4, 12)
    x = mean[:, None] + np.linalg.cholesky(cov) @ points[:3]
    chance = probability(x, rows[["z"]].to_numpy(), p["var_subject"] ** 0.5 * points[3])
    weights = np.exp(logs) * stats.bernoulli.pmf(rows[["y"]].to_numpy(), chance).prod(axis=0)
    weights /= weights.sum()
    assert fit.predict(rows, **FEW)["estimate"].to_numpy() == pytest.approx(
        chance @ weights, abs=0.005
    )
    truth = fit.true_values(**FEW)["w"].loc[rows.index, "estimate"]
    assert truth.to_numpy() == pytest.approx(x @ weights, abs=0.01)

    row, (points, logs) = rows.iloc[:1], normal_grid(2, 40)
    _, mean, cov = given_records(row, W, p)
    for covariates, x in [
        ("readings", mean + cov[0] ** 0.5 * points[0]),
        ("true", row["w"].item()),
    ]:
        expected = probability(x, row["z"].item(), p["var_subject"] ** 0.5 * points[1]) @ np.exp(
            logs
        )
        ours = fit.predict(row, subjects="new", covariates=covariates)
        assert ours["estimate"].item() == pytest.approx(expected, abs=1e-5)


@pytest.fixture(scope="module")
def counts():
    study = simulate_counts(80, rho=0.5, coefficients=(0.2, 0.1), seed=1)
    return study.data, study.model()


@pytest.fixture(scope="module", params=["binary", "chain", "gql", "nuts"])
def any_fit(request, binary, counts):
    if request.param == "chain":
        study = simulate_glmm(60, 3, family="poisson", coefficients=(0, 0.3, 0.3, 0.3), seed=1)
        with ignoring(bme.IdentificationWarning):
            return study.data.rename(columns={"visit": "t"}), mcem(
                study.model(data=study.data.rename(columns={"visit": "t"}), time="t"), tol=0.3
            )
    if request.param == "binary":
        return binary
    fit = gql if request.param == "gql" else lambda model: short_nuts(model, draws=50, tune=50)
    return counts[0], fit(counts[1])


@pytest.mark.parametrize("options", [{}, {"covariates": "true"}, {"interval": "response"}])
def test_a_prediction_does_not_depend_on_the_rows_that_come_with_it(any_fit, options):
    data, fit = any_fit
    few = data[data["id"] < 8]
    table = pd.concat([few, few.assign(t=few["t"] + 4), few.assign(id=-few["id"] - 1)])
    table = table.drop(columns="y").reset_index(drop=True)
    whole = fit.predict(table, **FEW, **options)
    assert np.isfinite(whole).all(axis=None)
    for part in (table[table["id"] == 3], table.sample(frac=0.5, random_state=0), table.iloc[-1:]):
        ours = fit.predict(part, **FEW, **options)
        pd.testing.assert_frame_equal(ours, whole.loc[part.index], rtol=1e-5, atol=1e-8)


def test_a_count_forecast_carries_the_last_count_and_tends_to_the_subjects_mean(counts):
    data, model = counts
    fit = gql(model.naive().replace(formula="y ~ 1"))
    p, rows = estimates(fit), data[data["id"] == data["id"][data["y"].idxmax()]]
    logs = stats.norm.logpdf(points := np.linspace(-5, 5, 1001))
    mean = np.exp(p["Intercept"] + p["var_subject"] ** 0.5 * points)
    weights = np.exp(
        logs + path_logp(rows["y"].to_numpy(), range(4), np.tile(mean, (4, 1)), p["rho"])
    )
    own, gaps = mean @ weights / weights.sum(), np.array([0, 1, 2.5, 60])
    future = pd.DataFrame({"id": rows["id"].iloc[0], "t": 4 + gaps})
    ours = fit.predict(future, **FEW)["estimate"].to_numpy()
    expected = own + (gaps > 0) * p["rho"] ** gaps * (rows["y"].iloc[-1] - own)
    assert ours == pytest.approx(expected, rel=0.005)
    near, far = fit.predict(future.iloc[[1, 3]], interval="response", draws=400)["se"]
    assert own**0.5 < far < 1.3 * own**0.5
    assert near < far


def test_gql_takes_the_law_of_the_truth_from_the_readings(counts):
    data, model = counts
    with ignoring(bme.IdentificationWarning):
        ours, theirs = gql(model), mcem(model, tol=0.2)
    a, b = (fit.true_values(**FEW).xs("estimate", axis=1, level=1) for fit in (ours, theirs))
    assert np.abs(a - b).mean(axis=None) < 0.1 * np.abs(a - data[["x1", "x2"]]).mean(axis=None)


@pytest.mark.parametrize("method", [mcem, short_nuts])
def test_with_an_identity_link_marginal_effects_are_the_coefficients(method):
    data = noisy_panel().assign(
        arm=lambda d: np.where(d["id"] % 2, "a", "b"), dose=lambda d: d["id"] % 3 // 2 * 5
    )
    fit = method(glmm(data, "y ~ w + z + arm + dose + C(t)", errors={"w": Classical(sd=0.6)}))
    effects = fit.marginal_effects()
    assert list(effects.index) == ["w", "z", "arm[T.b]", "dose", "C(t)[T.1]", "C(t)[T.2]"]
    assert effects.to_numpy() == pytest.approx(
        fit.summary().loc[effects.index].iloc[:, :4].to_numpy(), rel=1e-4, abs=1e-6
    )


def test_marginal_effects_are_mean_differences_of_predictions(binary):
    data = binary[0].assign(size=lambda d: np.exp(d["z"]))
    fit = mcem(glmm(data, "y ~ w * np.log(size) + I(x > 1)", family="bernoulli"), tol=0.2)

    def mean(**changes):
        return fit.predict(data.assign(**changes), subjects="new")["estimate"].mean()

    effects = fit.marginal_effects()["estimate"]
    for name in ("w", "size"):
        slope = (mean(**{name: data[name] + 1e-5}) - mean(**{name: data[name] - 1e-5})) / 2e-5
        assert effects[name] == pytest.approx(slope, rel=1e-3)
    assert "->" in effects.index[2]
    assert effects.iloc[2] == pytest.approx(mean(x=2) - mean(x=0))


def test_new_rows_are_coded_as_the_fitted_ones_were():
    start = pd.Timestamp("2020-01-01")
    data = noisy_panel().assign(
        t=lambda d: start + pd.to_timedelta(30 * d["t"], "D"),
        site=lambda d: pd.Categorical(d["id"] % 3, [2, 0, 1, 7]),
        years=lambda d: 1 + d["sd"],
    )
    fit = mcem(glmm(data, "y ~ scale(z) + site + t + bs(x, df=4)", offset="np.log(years)"))
    whole, part = fit.predict(**FEW), data[(data["id"] == 4) & (data["t"] > start)]
    for table in (
        part,
        part.astype({"site": int, "id": str}),
        pl.from_pandas(part.astype({"site": int})),
    ):
        assert fit.predict(table, **FEW).to_numpy() == pytest.approx(
            whole.loc[part.index].to_numpy()
        )
    with pytest.raises(bme.DataError, match="site"):
        fit.predict(part.assign(site=7))
    with pytest.warns(bme.DataWarning, match="NaN in 1 row with a gap in 'z'"):
        assert list(fit.predict(part.assign(z=[np.nan, 1.0]), **FEW)["se"].isna()) == [True, False]


def test_without_a_time_column_rows_are_known_by_their_labels(counts):
    data, model = counts
    fit = gql(model.replace(time=None))
    part = data.iloc[[6, 1]]
    pd.testing.assert_frame_equal(fit.predict(part, **FEW), fit.predict(**FEW).loc[part.index])
    with pytest.raises(bme.DataError, match="no time="):
        fit.predict(data.iloc[:2].set_axis(["a", "b"]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(columns="z"), {}, "Unknown column 'z'"),
        (lambda d: d.drop(columns="t"), {}, "Unknown column 't'"),
        (lambda d: d.assign(w=d["w"] + 1), {}, "covariates='true'"),
        (lambda d: d.assign(w="high"), {}, "must hold numbers"),
        (lambda d: d.assign(z="high"), {}, "Give the same kind"),
        (lambda d: d.assign(z=np.inf), {}, "infinite"),
        (lambda d: d.assign(z=np.nan), {}, "No row can be predicted"),
        (lambda d: d, {"subjects": "all"}, "Choose from 'known', 'new'"),
        (lambda d: d, {"level": 95}, "such as 0.95"),
        (lambda d: d.to_dict(), {}, "must be a pandas or polars"),
    ],
)
def test_what_cannot_be_predicted_is_refused(binary, change, options, message):
    with pytest.raises(ValueError, match=message):
        binary[1].predict(change(binary[0].iloc[:4]), **options)


def test_a_term_that_depends_on_other_rows_has_no_prediction():
    fit = mcem(glmm(noisy_panel(), "y ~ I(z > z.median())"))
    for method in (fit.predict, fit.marginal_effects):
        with pytest.raises(bme.SpecificationError, match="uses other rows"):
            method()
