"""Averages over a cohort whose subjects leave after a high response."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_me as bme
from tests.helpers import MISREAD, RATES, estimates, glmm, mcem, misread, model_of, quietly


def cohort(n_subjects, seed=0):
    """All five visits of everyone, and whether each was ``seen``. x is constant within a subject,
    and z is not. w reads x afresh at each visit."""
    rng, shape = np.random.default_rng(seed), (n_subjects, 5)
    subject, t = np.indices(shape)
    x, own = (rng.normal(size=(n_subjects, 1)) + 0 * t for _ in range(2))
    z, error, noise = rng.normal(size=(3, *shape))
    y = x + z + 0.1 * t + 0.7 * own + 0.7 * noise
    leaves = rng.random(shape) < expit(1.5 * y - 2)
    seen = np.cumsum(leaves, axis=1) - leaves == 0
    columns = {"id": subject, "t": t, "x": x, "z": z, "w": x + 1.5 * error, "y": y, "seen": seen}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@pytest.fixture(scope="module")
def seen():
    return cohort(1500).query("seen")


@pytest.fixture(scope="module")
def fit(seen):
    return mcem(glmm(seen, "y ~ x + z + t"))


def predictor(fit, rows):
    p = estimates(fit)
    return p["Intercept"] + sum(p[name] * rows[name] for name in ("x", "z", "t"))


def test_the_mean_at_each_visit_is_that_of_the_whole_cohort(fit, seen):
    table, baseline = fit.marginal_means("t"), seen.query("t == 0")
    # What the cohort's means would have been, but for the noise, had nobody left.
    truth = (baseline["x"] + baseline["z"]).mean() + 0.1 * np.arange(5)
    assert (np.abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert table.loc[0, "estimate"] == pytest.approx(predictor(fit, baseline).mean())
    np.testing.assert_allclose(fit.plot.effect("t").lines[0].get_ydata(), table["estimate"])


def test_rows_or_subjects_can_be_asked_for(fit, seen):
    by_rows = fit.marginal_means(at={"t": 0}, over="rows")["estimate"].item()
    assert by_rows == pytest.approx(predictor(fit, seen.assign(t=0)).mean())
    assert by_rows < seen.query("t == 0")["y"].mean() - 5 * fit.summary().loc["Intercept", "se"]
    drawn = bme.compare({"fit": fit}).plot.effect("t", over="rows").lines[0].get_ydata()
    assert drawn[0] == pytest.approx(by_rows)
    each = predictor(fit, seen.assign(z=1)).groupby(seen["id"]).mean()
    assert fit.marginal_means(at={"z": 1})["estimate"].item() == pytest.approx(each.mean())
    with pytest.raises(bme.SpecificationError, match="Unknown value of over"):
        fit.marginal_means("t", over="people")


@pytest.mark.parametrize("time", [None, "day"])
def test_the_visits_are_recognised_without_being_named_as_the_time(time, fit, seen):
    rows = seen.assign(day=30 * seen["t"] + seen["id"] % 7).sample(frac=1, random_state=0)
    found = mcem(glmm(rows, "y ~ x + z + t", time=time)).marginal_means("t")
    np.testing.assert_allclose(found, fit.marginal_means("t"), atol=1e-4)


def test_the_people_of_unequal_clinics_count_equally(seen):
    rows = seen.query("t == 0").assign(clinic=lambda d: np.floor(np.exp(d["x"])).clip(upper=9))
    fit = mcem(bme.GLMM("y ~ x + z + (1 | clinic)", rows.assign(y=rows["y"] + rows["clinic"] % 2)))
    p = estimates(fit)
    expected = p["Intercept"] + p["x"] * rows["x"].mean()
    assert fit.marginal_means(at={"z": 0})["estimate"].item() == pytest.approx(expected)


def test_differences_and_effects_count_each_subject_by_its_sampling_weight(seen):
    rows = seen.assign(y=seen["y"] > 0, weight=1 + seen["id"] % 3)
    options = {"family": "bernoulli", "covariance": None, "weights": "weight"}
    fit = quietly(glmm(rows, "y ~ x + z + t", **options), "mcem")
    baseline = rows.query("t == 0")
    risks = [expit(predictor(fit, baseline.assign(t=t))) for t in (0, 4)]
    found = fit.marginal_differences("t", at={"t": [0, 4]})["estimate"].item()
    assert found == pytest.approx(np.average(risks[1] - risks[0], weights=baseline["weight"]))
    risk = expit(predictor(fit, rows))
    slopes = estimates(fit)["x"] * risk * (1 - risk)
    expected = {
        None: np.average(slopes.groupby(rows["id"]).mean(), weights=baseline["weight"]),
        "rows": np.average(slopes, weights=rows["weight"]),
    }
    for over, value in expected.items():
        assert fit.marginal_effects(over=over).loc["x", "estimate"] == pytest.approx(value)


def test_the_readings_of_those_who_stayed_do_not_tilt_the_mean_of_the_truth():
    rows = cohort(3000).query("seen")
    errors = {"w": bme.Classical(sd=1.5, level="subject", exposure="1")}
    fit = quietly(glmm(rows, "y ~ w + z + t", errors=errors), "mcem")
    p, baseline = estimates(fit), rows.query("t == 0")
    centre, between = p["exposure[w|Intercept]"], p["exposure_between[w]"]
    truth = centre + between / (between + 1.5**2) * (baseline["w"].mean() - centre)
    expected = p["Intercept"] + p["w"] * truth + p["z"] * baseline["z"].mean()
    found = fit.marginal_means(at={"t": 0})["estimate"].item()
    assert found == pytest.approx(expected)
    assert found == pytest.approx(baseline["y"].mean(), abs=0.05)


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        ("gaussian", "calibration", {}),
        pytest.param("counts", "gql", {}, marks=pytest.mark.slow),
        pytest.param("ordinal", "gee2", {"v": MISREAD}, marks=pytest.mark.slow),
        pytest.param("bernoulli", "mcem", None, marks=pytest.mark.slow),
    ],
)
def test_absent_rows_and_blank_rows_give_the_same_averages(kind, method, options):
    rows = cohort(150)
    rows["v"] = misread(1 * (rows["x"].to_numpy() > 0), RATES, np.random.default_rng(0))
    cuts = {"counts": [-1, 0, 1, 2], "ordinal": [-1, 0.5], "bernoulli": [0]}
    if kind in cuts:
        rows["y"] = np.digitize(rows["y"], cuts[kind])
    blank = rows.assign(**{name: rows[name].where(rows["seen"]) for name in ("y", "w", "v")})
    if options is None:  # the serial effects' variance follows the time
        held = {"garp[I(step == 1)]": 0.8, "innovation[Intercept]": 0}
        settings = {"errors": None, "covariance": bme.Cholesky(), "fixed": held}
    else:
        settings = {"errors": {"w": bme.Classical(sd=1.5), **options}}
    found = []
    for table in (rows.query("seen"), blank):
        formula = "y ~ x + z + t" if options is None else " + ".join(["y ~ w + z + t", *options])
        fit = quietly(model_of(kind, table, formula, **settings), method)
        found.append([fit.marginal_means("t"), fit.marginal_means(), fit.marginal_effects()])
    for absent, kept in zip(*found, strict=True):
        assert (np.abs(absent["estimate"] - kept["estimate"]) < 0.05 * absent["se"]).all()
