"""History terms are the columns that pandas would make, in fitting and in prediction."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayes_me as bme
from bayes_me import Classical
from tests.helpers import (
    drifting_panel,
    estimates,
    glmm,
    ignoring,
    on_fitted_rows,
    ordinal,
    poisson_ar,
    quietly,
)
from tests.oracles.mixed import Covariate, given_records, slopes_on_truth

pytestmark = pytest.mark.filterwarnings("ignore::bayes_me.DataWarning")

TERMS = "z + lag(z) + lag(z, 2) + cummean(z) + subject_mean(z > 0)"
BY_HAND = "z + before + earlier + so_far + share"
NOISY = "y ~ w + lag(w) + subject_mean(w) + z"


def by_hand(data):
    ordered = data.sort_values(["id", "t"])
    z = ordered.groupby("id")["z"]
    positive = (ordered["z"] > 0).astype(float).where(ordered["z"].notna())
    return data.assign(
        before=z.shift(),
        earlier=z.shift(2),
        so_far=z.expanding().mean().droplevel(0),
        share=positive.groupby(ordered["id"]).transform("mean"),
    )


@pytest.fixture(scope="module")
def data():
    panel = drifting_panel(60, 6)
    panel["count"] = np.random.default_rng(0).poisson(np.exp(panel["y"] / 4))
    panel["grade"] = np.digitize(panel["y"], [-1, 1])
    panel.loc[[8, 40], "z"] = panel.loc[15, "w"] = np.nan
    return panel.drop(index=[3, 20]).sample(frac=1, random_state=0)


MODELS = {
    "glmm": (lambda d, x: glmm(d, f"y ~ w + {x}", errors={"w": Classical(sd=0.6)}), "mcem"),
    "counts": (lambda d, x: poisson_ar(d, f"count ~ {x}"), "gql"),
    "ordinal": (
        lambda d, x: ordinal(d, f"grade ~ {x}", subject="id", time="t", errors=None),
        "gee2",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_model_takes_them_of_an_error_free_column(name, data):
    build, method = MODELS[name]
    with pytest.warns(bme.DataWarning, match=r"Dropped \d+ rows in which 'lag\(z\)' is missing"):
        found = quietly(build(data, TERMS), method)
    wanted = quietly(build(by_hand(data), BY_HAND), method)
    np.testing.assert_allclose(
        found.summary()[["estimate", "se"]], wanted.summary()[["estimate", "se"]], rtol=1e-5
    )

    # A few fitted rows, a later visit of a known subject, and all of a new subject's.
    later = data[(data["id"] == 4) & (data["t"] == 5)].assign(t=6, z=2.0)
    added = pd.concat([later, data[data["id"] == 9].assign(id=-1)]).set_axis(range(1000, 1007))
    rows = pd.concat([data[data["id"] == 5].iloc[:3], added])
    whole = by_hand(pd.concat([data, added])).loc[rows.index]
    with on_fitted_rows(), ignoring(bme.IdentificationWarning):
        predicted = found.predict(rows, draws=10)["estimate"]
        np.testing.assert_allclose(
            predicted, wanted.predict(whole, draws=10)["estimate"], rtol=1e-4
        )
    assert 5 <= predicted.notna().to_numpy().reshape(len(rows), -1).all(axis=1).sum() < len(rows)


def test_labels_dates_and_other_formulas(data):
    data = data.assign(arm=np.where(data["y"].shift() > 0, "a", "b"))
    dated = pl.from_pandas(data.assign(t=pd.Timestamp("2020") + pd.to_timedelta(data["t"], "D")))
    with ignoring(bme.SpecificationWarning):
        model = glmm(dated, "y ~ lag(arm)", covariance=bme.Cholesky(innovation="1 + cummean(x)"))
    ordered = data.sort_values(["id", "t"])
    assert model.prepared.terms == ("Intercept", "lag(arm)[T.b]")
    wanted = ordered.groupby("id")["arm"].shift().dropna() == "b"
    np.testing.assert_array_equal(model.prepared.design.values[:, 1], wanted)


def test_a_history_term_can_be_given_as_a_column_to_predict_from(data):
    fit = quietly(glmm(data, "y ~ z + lag(z)"), "mcem")
    found, p = fit.predict(pd.DataFrame({"z": [1.0], "lag(z)": [2.0]})), estimates(fit)
    assert found["estimate"].item() == pytest.approx(p["Intercept"] + p["z"] + 2 * p["lag(z)"])
    with pytest.raises(bme.DataError, match=r"Give the column 'id', 't'.*named 'lag\(z\)'"):
        fit.predict(pd.DataFrame({"z": [1.0]}))
    with pytest.raises(bme.DataError, match="same subject and time"):
        fit.predict(data.iloc[[0, 0]])


def test_without_a_time_column_the_order_of_the_rows_serves(data):
    ordered = data.sort_values(["id", "t"])
    timed, untimed = (quietly(glmm(ordered, "y ~ lag(x)", time=t), "mcem") for t in ("t", None))
    rows = ordered.iloc[[7, 9, 30]]
    np.testing.assert_allclose(*(f.predict(rows, draws=10) for f in (timed, untimed)))


@pytest.fixture(scope="module")
def noisy(data):
    return quietly(glmm(data, NOISY, errors={"w": Classical(sd=0.6, drift=True)}), "mcem")


def test_with_no_error_a_true_history_is_the_plain_one(data):
    data = data.dropna(subset="w")
    found, wanted = (
        estimates(quietly(glmm(data, f"{NOISY} + cummean(w)", errors=errors), "mcem"))
        for errors in ({"w": Classical(sd=0)}, None)
    )
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, rel=1e-3)


def test_a_new_subject_is_predicted_from_all_of_its_readings(data, noisy):
    rows, p = data[data["id"] == 2].sort_values("t").assign(id="new"), estimates(noisy)
    slopes = slopes_on_truth(rows, Covariate("w", ["w"]), p)
    wanted = (
        p["Intercept"]
        + p["z"] * rows["z"]
        + slopes @ given_records(rows, [Covariate("w", ["w"])], p)[1]
    )
    with pytest.warns(bme.DataWarning, match=r"NaN in 1 row with a gap in 'lag\(w\)'"):
        found = noisy.predict(rows.iloc[::-1])
    np.testing.assert_allclose(found["estimate"].iloc[::-1], wanted, rtol=1e-6)
    exact = rows.assign(w=rows["x"])
    found = noisy.predict(exact, covariates="true")["estimate"]
    wanted = (
        p["Intercept"]
        + p["z"] * rows["z"]
        + slopes_on_truth(exact, Covariate("w", ["w"]), p) @ rows["x"]
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_a_forecast_is_the_conditional_normal_mean(data):
    """The subject's responses, its readings and the next response are jointly normal."""
    fit = quietly(
        glmm(data, "y ~ w + lag(w) + z", errors={"w": Classical(sd=0.6, drift=True)}), "mcem"
    )
    seen, p, w = data[data["id"] == 7].sort_values("t"), estimates(fit), Covariate("w", ["w"])
    later = seen.iloc[-2:].assign(t=[6, 7.5], w=[1.5, np.nan], y=np.nan)
    rows = pd.concat([seen, later])
    _, mean, cov = given_records(rows, [w], p)
    slopes = slopes_on_truth(rows, w, p)[1:]
    centre = p["Intercept"] + p["z"] * rows["z"].to_numpy()[1:] + slopes @ mean
    joint = slopes @ cov @ slopes.T + p["var_subject"]
    gain = joint[5:, :5] @ np.linalg.inv(joint[:5, :5] + p["var_residual"] * np.eye(5))
    wanted = centre[5:] + gain @ (seen["y"].to_numpy()[1:] - centre[:5])
    np.testing.assert_allclose(fit.predict(later, draws=10)["estimate"], wanted, rtol=1e-4)


def test_a_first_visit_has_a_true_value_and_each_term_a_marginal_effect(data, noisy):
    assert noisy.true_values(draws=10).index.equals(data.index)
    found = noisy.marginal_effects()["estimate"]
    assert found.to_dict() == pytest.approx({k: estimates(noisy)[k] for k in found.index})
    assert list(found.index) == ["w", "lag(w)", "subject_mean(w)", "z"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(y)", "history term of the response"),
        ("I(y - lag(y)) ~ z", "has a history term"),
        ("y ~ lag(z, 0)", "how many visits back"),
        ("y ~ lag(z, -1)", "how many visits back"),
        ("y ~ cummean(z, 2)", r"cummean\(\) takes a column"),
        ("y ~ lag(scale(z))", r"as in scale\(lag\(x\)\)"),
        ("y ~ w + lag(w * z)", "takes an error-prone column as it is"),
        ("y ~ w + C(lag(w))", "continuous true value"),
        ("y ~ w + subject_mean(arm)", r"write subject_mean\(arm == 'a'\)"),
        ("y ~ w + z.shift()", r"Write lag\(x\)"),
    ],
)
def test_refusals(formula, message, data):
    with pytest.raises(bme.SpecificationError, match=message):
        glmm(
            data.assign(arm="a"),
            formula,
            errors={"w": Classical(sd=0.6)} if "w" in formula else None,
        )


def test_only_a_glmms_formula_builds_them_from_true_values(data):
    errors = {"w": Classical(sd=0.6)}
    with pytest.raises(bme.SpecificationError, match="only a GLMM"):
        poisson_ar(data, "count ~ lag(w)", errors=errors)
    misread = {"subject": "id", "time": "t", "errors": {"count": bme.Misclassified(np.eye(2))}}
    with pytest.raises(bme.SpecificationError, match="history of a misclassified"):
        ordinal(data, "grade ~ lag(count)", **misread)
    for other in ({"offset": "lag(w)"}, {"covariance": bme.Cholesky(innovation="1 + cummean(w)")}):
        with pytest.raises(bme.SpecificationError, match="error-free covariates only"):
            glmm(data, errors=errors, **other)


def test_a_mean_of_true_values_does_not_pass_over_fitted_visits_that_are_not_given(data, noisy):
    own = data[data["id"] == 4].sort_values("t")
    for options in ({"covariates": "true"}, {"subjects": "new"}):
        rows = pd.concat([own.iloc[2:], own.iloc[2:].assign(id=-1)], ignore_index=True)
        with pytest.warns(bme.DataWarning, match=r"gap in .*'subject_mean\(w\)'"):
            found = noisy.predict(rows, draws=10, **options)["estimate"]
        assert found.notna().tolist() == [False] * 5 + [True] * 3
    with pytest.raises(bme.DataError, match="no use beside readings"):
        noisy.predict(own.assign(**{"lag(w)": 0.0}))


def test_a_subject_who_had_no_usable_row_still_has_a_history(data):
    data = data[(data["id"] != 2) | (data["t"] == 0)]
    fit, first = quietly(glmm(data, "y ~ lag(z)"), "mcem"), data[data["id"] == 2]
    wanted = estimates(fit)["Intercept"] + estimates(fit)["lag(z)"] * first["z"].item()
    assert fit.predict(first.assign(t=1))["estimate"].item() == pytest.approx(wanted)


def test_a_later_row_leaves_the_fitted_rows_means_as_they_were(data):
    fit, own = quietly(glmm(data, "y ~ subject_mean(z)"), "mcem"), data[data["id"] == 2]
    rows = pd.concat([own, own.iloc[:1].assign(t=9, z=50.0)], ignore_index=True)
    found, wanted = (fit.predict(x, draws=10)["estimate"].to_numpy() for x in (rows, own))
    np.testing.assert_allclose(found[:-1], wanted)
    assert found[-1] != pytest.approx(found[0])


def test_a_lag_warns_of_skipped_visits_unless_they_have_rows(data):
    skipped = (data["t"] == 2) & (data["id"] % 2 == 0)
    with pytest.warns(bme.SpecificationWarning, match=r"'lag\(z\)' goes back by rows"):
        glmm(data[~skipped], "y ~ lag(z)")
    kept = glmm(data.assign(z=data["z"].mask(skipped)), "y ~ lag(z)")
    assert not any("gaps" in str(note) for note in kept.prepared.notes)


def test_the_regressogram_starts_at_the_first_response(noisy):
    assert len(noisy.plot.regressogram()) == 2
