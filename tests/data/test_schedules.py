"""A covariance with parameters for each visit matches the rows by visit, whichever are absent."""

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from tests.helpers import mcem
from tests.time_studies import DAY_ZERO, three_visits

#: nlme: gls(y ~ t, correlation = corSymm(form = ~ k | id), weights = varIdent(form = ~ 1 | k),
#: method = "ML"), with k = t + 1, on the rows of three_visits(300) that are not absent.
GLS_LOGLIK = -1540.89864
GLS_SIGMA = [[1.77344, 2.09314, 2.73815], [2.09314, 5.53596, 6.40199], [2.73815, 6.40199, 15.44199]]
WHOLE = three_visits(300)
PRESENT = WHOLE[~WHOLE["absent"]].sample(frac=1, random_state=0)
BLANK = WHOLE.assign(y=WHOLE["y"].mask(WHOLE["absent"]))
UNSTRUCTURED = bme.Cholesky.unstructured()


def model(data, covariance=UNSTRUCTURED, formula="y ~ t", time="t", **options):
    return bme.GLMM(formula, data, subject="id", time=time, covariance=covariance, **options)


@pytest.fixture(scope="module")
def fit():
    return mcem(model(PRESENT))


def test_absent_rows_give_the_covariance_of_gls(fit):
    np.testing.assert_allclose(fit.covariance_matrices().Sigma["estimate"], GLS_SIGMA, 1e-3)
    assert fit.loglik == pytest.approx(GLS_LOGLIK, abs=1e-3)


@pytest.mark.parametrize("told_by", ["late appointments", "labels beside dates", "labels alone"])
def test_visits_are_matched_by_nearby_times_or_by_their_labels(told_by):
    jitter = np.random.default_rng(0).normal(0, 10, len(PRESENT))
    data, time = PRESENT.assign(when=180 * PRESENT["t"] + jitter), "when"
    if told_by != "late appointments":
        data["visit"] = data["t"].map({0: "screening", 1: "month 6", 2: "month 12"})
        data["when"] = DAY_ZERO + pd.to_timedelta(data["when"] + 5 * data["id"], unit="D")
    if told_by == "labels alone":
        data, time = data.sort_values(["id", "t"]), None
    assert mcem(model(data, time=time)).loglik == pytest.approx(GLS_LOGLIK, abs=1e-3)


def test_late_entry_alone_gives_the_fit_of_blank_first_rows():
    is_late = WHOLE["absent"] & (WHOLE["t"] == 0)
    tables = WHOLE[~is_late], WHOLE.assign(y=WHOLE["y"].mask(is_late))
    variances = [np.diag(mcem(model(x)).covariance_matrices().Sigma["estimate"]) for x in tables]
    np.testing.assert_allclose(*variances, rtol=1e-4)


def test_a_later_visit_keeps_its_own_variance_when_asked_for_alone(fit):
    later = fit.covariance_matrices({"t": [1, 2]}).Sigma["estimate"]
    np.testing.assert_allclose(later, np.array(GLS_SIGMA)[1:, 1:], 1e-3)
    rows = pd.DataFrame({"t": [0.0, 1.0, 2.0]})
    spread = fit.predict(rows, interval="response", draws=2000)["se"]
    np.testing.assert_allclose(spread, np.sqrt(np.diag(GLS_SIGMA)), rtol=0.06)


def test_a_missed_visit_is_predicted_from_the_subjects_others(fit):
    sigma, (level, slope) = np.array(GLS_SIGMA), fit.summary()["estimate"].iloc[:2]
    own = WHOLE[WHOLE["id"] == 1]
    residuals = (own["y"] - level - slope * own["t"]).to_numpy()[1:]
    wanted = level + sigma[0, 1:] @ np.linalg.solve(sigma[1:, 1:], residuals)
    assert fit.predict(own[:1], draws=8)["estimate"].iloc[0] == pytest.approx(wanted, abs=2e-3)


@pytest.mark.parametrize(
    "covariance",
    [
        bme.Cholesky(garp="0", innovation="0 + C(visit)"),
        bme.Cholesky(garp="0 + I(step == 1):C(t)", innovation="C(t) + arm"),
    ],
    ids=["independent", "by time and arm"],
)
def test_absent_and_blank_rows_agree_under_other_formulas_by_visit(covariance):
    fits = [mcem(model(x.assign(arm=x["id"] // 150), covariance)) for x in (PRESENT, BLANK)]
    pd.testing.assert_frame_equal(*(x.summary()[["estimate", "se"]] for x in fits), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mcem", "corrected", "calibration"])
def test_absent_and_blank_rows_agree_beside_an_error(method):
    rng, fits = np.random.default_rng(1), []
    x = rng.normal(size=300).repeat(3) + rng.normal(size=len(WHOLE))
    data = WHOLE.assign(w=x + rng.normal(0, 0.5, len(x)), y=WHOLE["y"] + x)
    for rows in (data[~data["absent"]], data.assign(**data[["y", "w"]].mask(data["absent"]))):
        errors = {"w": bme.Classical(variance=0.25, exposure="1")}
        stated = model(rows, formula="y ~ w + t", errors=errors)
        fits.append(stated.fit(method, seed=0, progress=False).summary())
    gap = (fits[0]["estimate"] - fits[1]["estimate"]) / fits[1]["se"]
    assert gap.abs().max() < 0.1


def test_visits_that_cannot_be_placed_are_reported_and_the_advice_holds():
    rotating = WHOLE[WHOLE["t"] != np.where(WHOLE["id"] % 2, 0, 2)]
    with pytest.warns(bme.SpecificationWarning, match="absent ones could not be placed"):
        model(rotating)
    since_entry = model(rotating.assign(visit=rotating.groupby("id").cumcount()))
    assert not since_entry.prepared.notes


def test_a_ratio_test_says_if_only_one_model_allows_for_missed_visits(fit):
    independent = mcem(model(PRESENT, bme.Cholesky(garp="0")))
    assert bme.compare({"small": independent, "large": fit}).lrt()["df"].iloc[0] == 5
    with pytest.warns(bme.SpecificationWarning):
        by_rows = mcem(model(PRESENT, bme.Cholesky()))
    with pytest.warns(bme.SpecificationWarning, match="not quite nested"):
        bme.compare({"small": by_rows, "large": fit}).lrt()
