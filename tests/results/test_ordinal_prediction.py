"""What follows an ordinal fit, against sums over every path."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import bayes_me as bme
from bayes_me.studies import simulate_ordinal
from tests.helpers import VALIDATED, P, ignoring, on_fitted_rows, ordinal, short_nuts
from tests.oracles.ordinal import bridge_grid

FEW = {"draws": 20}


@pytest.fixture(scope="module")
def study():
    return simulate_ordinal(300, covariate_persistence=0.5, seed=2)


@pytest.fixture(scope="module")
def fit(study):
    errors = {"S": bme.Misclassified(P), "W": bme.Misclassified(P, exposure="1")}
    with pytest.warns(bme.SpecificationWarning, match="do not use exposure="):
        return ordinal(study.data, "S ~ W + treatment", errors=errors).fit("gee2")


def enumerate_paths(fit, rows):
    """The likelihood of all records and of the covariate's, and each row's P(X), P(Y), P(new Y)."""
    p = dict(zip(fit.post_fit.complete.names, fit.post_fit.complete.centre, strict=True))
    b, density = bridge_grid(p["attenuation"])

    def move(before, now):
        stage = "first" if before is None else "later"
        logits = [0] + [p[f"exposure[W={x}|{stage}:Intercept]"] for x in (1, 2)]
        for x, k in product((1, 2), repeat=2) if before is not None else ():
            logits[x] += p[f"exposure[W={x}|after {k}]"] * ((before == k) - 1 / 3)
        return softmax(logits)[now]

    def categories(x):
        effect = p.get(f"W[T.{x}]", 0) + p["treatment"] * rows["treatment"].iloc[0]
        above = expit((np.array([[p["S>=1"]], [p["S>=2"]]]) + effect) / p["attenuation"] + b)
        return -np.diff(np.vstack([1 + 0 * b, above, 0 * b]), axis=0)

    def read(column):
        return np.array([np.ones(3) if np.isnan(v) else P[:, int(v)] for v in rows[column]])

    total, covariate, tables = 0, 0, np.zeros((3, len(rows), 3))
    for path in product(range(3), repeat=len(rows)):
        weight = (
            np.prod([*map(move, [None, *path], path)]) * read("W")[range(len(rows)), path].prod()
        )
        chances = np.array([categories(x) for x in path])
        joint = chances * read("S")[:, :, None]
        nodes = weight * density * joint.sum(axis=1).prod(axis=0)
        total, covariate = total + nodes.sum(), covariate + weight
        tables += [
            np.eye(3)[list(path)] * nodes.sum(),
            joint / joint.sum(axis=1, keepdims=True) @ nodes,
            chances @ nodes,
        ]
    return total, covariate, *tables / total


def test_true_categories_predictions_and_likelihoods_equal_sums_over_paths(study, fit):
    with on_fitted_rows():
        truth, fitted = fit.true_values(), fit.predict(**FEW)["estimate"]
    given, readings = fit.post_fit.integrator.logliks(fit.post_fit.complete.centre[None])
    for subject, rows in study.data[study.data["ID"] % 60 == 0].groupby("ID"):
        total, covariate, x, y, new = enumerate_paths(fit, rows)
        assert truth["W"].loc[rows.index].to_numpy() == pytest.approx(x, abs=1e-3)
        assert truth["S"].loc[rows.index].to_numpy() == pytest.approx(y, abs=1e-3)
        assert fitted.loc[rows.index].to_numpy() == pytest.approx(new, abs=1e-3)
        assert given[0, subject - 1] == pytest.approx(np.log(total / covariate), abs=1e-3)
        assert readings[0, subject - 1] == pytest.approx(np.log(covariate))

        later = pd.concat([rows, rows.iloc[:1].assign(visit=4, S=np.nan, W=2)])
        ours = fit.predict(later.iloc[-1:], **FEW)["estimate"].to_numpy()[0]
        assert ours == pytest.approx(enumerate_paths(fit, later)[-1][-1], abs=1e-3)
        stranger = rows.assign(ID=-1, S=np.nan, W=[np.nan, np.nan, 1])
        ours = fit.predict(stranger.iloc[-1:])["estimate"].to_numpy()[0]
        assert ours == pytest.approx(enumerate_paths(fit, stranger)[-1][-1], abs=1e-6)


def test_true_categories_of_new_subjects_give_the_proportional_odds_model(fit):
    p = fit.summary()["estimate"]
    table = fit.predict(pd.DataFrame({"W": [0, 2], "treatment": [0, 1]}), covariates="true")
    top = expit(p["S>=2"] + np.array([0, p["W[T.2]"] + p["treatment"]]))
    assert table["estimate"][2].to_numpy() == pytest.approx(top)
    assert table["lower"][2][0] == pytest.approx(
        expit(fit.summary().loc["S>=2", "lower"]), abs=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gee2", "nuts"])
def test_probabilities_add_to_one_and_ignore_the_other_rows(study, method):
    data = study.data[study.data["ID"] % 2 == 0].assign(
        sex=lambda d: d.groupby("ID")["W"].transform("last") % 2, age=lambda d: d["ID"] / 100
    )
    errors = VALIDATED | {"sex": bme.Misclassified([[0.9, 0.1], [0.1, 0.9]], level="subject")}
    errors["W"] = bme.Misclassified(truth="X", formula="1 + age")
    model = ordinal(data, "S ~ W + sex + treatment + visit", errors=errors)
    with ignoring(bme.IdentificationWarning):
        fit = model.fit("gee2") if method == "gee2" else short_nuts(model, draws=30, tune=50)
    few = data.iloc[:15]
    table = pd.concat(
        [few, few.assign(visit=few["visit"] + 3), few.assign(ID=-few["ID"])], ignore_index=True
    )
    for covariates in ("readings", "true"):
        with ignoring(bme.IdentificationWarning), on_fitted_rows():
            whole = fit.predict(table, covariates=covariates, **FEW)
            parts = [table[table["ID"] == 4], table.sample(frac=0.5, random_state=0)]
            ours = [fit.predict(part, covariates=covariates, **FEW) for part in parts]
        assert whole["estimate"].sum(axis=1).to_numpy() == pytest.approx(1)
        for part in ours:
            pd.testing.assert_frame_equal(part, whole.loc[part.index], rtol=1e-5)
    truth = fit.true_values(**FEW)
    for name in errors:
        assert truth[name].sum(axis=1).to_numpy() == pytest.approx(1)
    validated = data["X"].dropna()
    assert truth["W"].loc[validated.index].to_numpy() == pytest.approx(
        np.eye(3)[validated.astype(int)]
    )
    rates = fit.misclassification_matrices()["S"]
    assert rates.loc[0, 1] == pytest.approx(
        fit.summary().loc["misclassification[S:0->1]", "estimate"]
    )


@pytest.mark.slow
def test_marginal_effects_are_mean_differences_of_probabilities(study, fit):
    def mean(**changes):
        table = fit.predict(study.data.assign(**changes), subjects="new", covariates="true")
        return table["estimate"].mean().to_numpy()

    effects = fit.marginal_effects()["estimate"]
    assert effects["W[T.2]"].to_numpy() == pytest.approx(mean(W=2) - mean(W=0))
    # The other covariate is averaged over its probable true categories.
    at_truth = mean(W=study.latent["X"], treatment=1) - mean(W=study.latent["X"], treatment=0)
    assert effects["treatment"].to_numpy() == pytest.approx(at_truth, abs=2e-3)
    assert effects.groupby("term").sum().to_numpy() == pytest.approx(0, abs=1e-12)


def test_labels_are_kept_and_unknown_ones_refused(study):
    names = ["low", "mid", "high"]
    data = study.data.assign(S=pd.Categorical.from_codes(study.data["S"], names, ordered=True))
    fit = ordinal(data, "S ~ treatment", errors=None, association="independence").fit("gee2")
    assert list(fit.predict(data.iloc[:2])["estimate"].columns) == names
    with pytest.raises(bme.SpecificationError, match="no misclassified column"):
        fit.true_values()
    with pytest.raises(bme.SpecificationError, match="already the law"):
        fit.predict(interval="response")
    with pytest.raises(bme.DataError, match="categories of 'W' are 0, 1, 2"):
        ordinal(data).fit("gee2").predict(data.assign(W=5))
