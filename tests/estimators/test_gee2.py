"""GEE2 against the paper's equations written out, and against simulated truth."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from statsmodels.api import MNLogit

import bayes_me as bme
from bayes_me.studies import simulate_ordinal
from tests.helpers import (
    KNOWN,
    VALIDATED,
    P,
    central_difference,
    gee2,
    ignoring,
    largest,
    misread,
    ordinal,
)
from tests.oracles.ordinal import gee2_terms

BINARY = np.array([[0.9, 0.1], [0.2, 0.8]])


def oracle_sums(data, terms_at, y_star, x_star):
    """Each subject's score, and the bread, by equation (6). Rows are sorted."""
    scores, bread = [], 0
    for rows in data.groupby("ID").indices.values():
        key, total = tuple(map(tuple, data[["treatment", "visit"]].to_numpy()[rows])), 0
        for path in product(range(x_star.shape[1]), repeat=len(rows)):
            score, information = terms_at(key, path)
            weight = np.prod(x_star[rows, path])
            total, bread = total + weight * score(y_star[rows, 1:]), bread + weight * information
        scores.append(total)
    return np.array(scores), bread


def test_four_levels_two_covariates_pair_terms_and_dropout_solve_the_papers_equations():
    matrix = 0.88 * np.eye(4) + 0.03
    options = {"covariate_effects": [0.7], "covariate_probabilities": [0.5, 0.5], "dropout": 0.5}
    options |= {"thresholds": [1, 0, -1], "response_matrix": matrix, "covariate_matrix": BINARY}
    data = simulate_ordinal(500, **options, seed=2).data
    data = data[(data.visit != 2) | (data.ID % 5 > 0)].reset_index(drop=True)
    data["V"] = np.random.default_rng(0).integers(2, size=len(data))
    second = np.array([[0.95, 0.05], [0.0, 1.0]])
    errors = {n: bme.Misclassified(m) for n, m in [("S", matrix), ("W", BINARY), ("V", second)]}
    fit = ordinal(
        data,
        "S ~ W * treatment + V",
        errors=errors,
        association="log-linear",
        association_formula="lag",
    ).fit("gee2", se="paper")
    summary = fit.summary()
    assert list(summary.index[3:]) == [
        *["W[T.1]", "treatment", "V[T.1]", "W[T.1]:treatment"],
        *(f"association[{x}]" for x in ["Intercept", "lag", "2", "3", "2,2", "2,3", "3,3"]),
    ]

    @cache
    def terms_at(key, path):
        (treated, visit), (w, v) = np.transpose(key), np.divmod(path, 2)

        def log_psi(a, j, t):
            main = np.array([0, a[2], a[3]])
            both = np.array([[0, 0, 0], [0, a[4], a[5]], [0, a[5], a[6]]])
            return a[0] + a[1] * (visit[t] - visit[j]) + main + main[:, None] + both

        return gee2_terms(
            summary.estimate.to_numpy(), 3, np.c_[w, treated, v, w * treated], log_psi
        )

    x_star = np.kron(np.linalg.inv(BINARY), np.linalg.inv(second))[2 * data.W + data.V]
    scores, bread = oracle_sums(data, terms_at, np.linalg.inv(matrix)[data.S], x_star)
    influence = scores @ np.linalg.inv(bread).T
    np.testing.assert_allclose(influence.sum(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(fit.cov, influence.T @ influence, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_two_stage_covariance_with_rates_that_depend_on_a_covariate():
    rates = 0.7 * np.eye(3) + 0.1
    data = simulate_ordinal(600, 2, response_matrix=rates, validation=0.5, seed=4).data
    data["z"] = 50 + 10 * np.random.default_rng(0).normal(size=len(data))
    data["W"] = misread(data.X.fillna(data.W).astype(int), rates, np.random.default_rng(1))
    errors = {"S": bme.Misclassified(truth="Y", formula="1 + z"), "W": VALIDATED["W"]}
    fit = ordinal(data, "S ~ W + treatment", errors=errors).fit("gee2", se="paper")
    theta = fit.summary().estimate.to_numpy()

    # Stage one by statsmodels: one multinomial logit for each column and true category.
    parts, eta, influence = [], [], []
    for reading, truth, design in [
        ("S", "Y", np.c_[data.z**0, data.z]),
        ("W", "X", np.c_[data.z**0]),
    ]:
        for level in range(3):
            rows = (data[truth] == level).to_numpy()
            model = MNLogit(data[reading][rows].to_numpy(), design[rows])
            estimate = model.fit(disp=False).params.ravel(order="F")
            by_row = np.zeros((len(data), len(estimate)))
            by_row[rows] = model.score_obs(estimate) @ np.linalg.inv(-model.hessian(estimate))
            influence.append(by_row.reshape(-1, 2, len(estimate)).sum(axis=1))
            parts.append((design, slice(len(eta), len(eta) + len(estimate))))
            eta.extend(estimate)

    @cache
    def terms_at(key, path):
        design = np.c_[np.eye(3)[list(path), 1:], np.array(key)[:, 0]]
        return gee2_terms(theta[:6], 2, design, lambda a, j, t: np.full((2, 2), a[0]))

    def sums(eta):
        rows = [softmax(np.c_[0 * d[:, 0], d @ eta[s].reshape(2, -1).T], axis=1) for d, s in parts]
        stars = []
        for three, reading, truth in [(rows[:3], data.S, data.Y), (rows[3:], data.W, data.X)]:
            star = np.linalg.inv(np.stack(three, axis=1))[np.arange(len(data)), reading]
            star[truth.notna()] = np.eye(3)[truth.dropna().astype(int)]
            stars.append(star)
        return oracle_sums(data, terms_at, *stars)

    scores, bread = sums(np.array(eta))
    slope = central_difference(lambda e: sums(e)[0].sum(axis=0), np.array(eta))
    total = (scores + np.hstack(influence) @ slope.T) @ np.linalg.inv(bread).T
    np.testing.assert_allclose(total.sum(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(fit.cov.iloc[:6, :6], total.T @ total, rtol=1e-4, atol=1e-8)
    row = fit.summary().loc["misclassification[S:0->2|z]"]
    assert (row.estimate, row.se) == pytest.approx((eta[3], np.linalg.norm(influence[0][:, 3])))


@pytest.mark.slow
@pytest.mark.parametrize("paths", ["exact", "pairwise"])
@pytest.mark.parametrize("level", ["visit", "subject"])
def test_the_equations_have_their_root_at_the_truth_in_a_whole_population(paths, level):
    """Every record of two visits, as often as it is expected, so there is no sampling error."""
    from tests.oracles.ordinal import joint_survival

    n, rows, truth = 300_000, [], {"S>=1": -0.4, "W[T.1]": 1.5, "association[Intercept]": np.log(4)}
    x_paths = (
        {(0, 0): 0.4, (1, 1): 0.6}
        if level == "subject"
        else {(0, 0): 0.4, (0, 1): 0.3, (1, 1): 0.3}
    )
    for s1, s2, w1, w2 in product(range(2), repeat=4):
        share = 0
        for (x1, x2), weight in x_paths.items():
            a, b = expit(-0.4 + 1.5 * x1), expit(-0.4 + 1.5 * x2)
            both = joint_survival(a, b, 4)
            table = np.array([[1 - a - b + both, b - both], [a - both, both]])
            share += weight * BINARY[x1, w1] * BINARY[x2, w2] * (BINARY.T @ table @ BINARY)[s1, s2]
        rows.append(np.tile([[s1, w1], [s2, w2]], (round(n * share), 1)))
    data = pd.DataFrame(np.vstack(rows), columns=["S", "W"]).assign(ID=lambda d: d.index // 2)
    errors = {"S": bme.Misclassified(BINARY), "W": bme.Misclassified(BINARY, level=level)}
    fit = ordinal(data, "S ~ W", time=None, errors=errors).fit("gee2", paths=paths)
    assert fit.details["paths"] == paths
    # Rounding the 16 counts moves a share by at most 2e-6.
    np.testing.assert_allclose(fit.summary().estimate, list(truth.values()), atol=1e-3)


def test_the_two_forms_agree_where_the_covariance_needs_no_true_category(small):
    model = ordinal(small, fixed={"W[T.1]": 0, "W[T.2]": 0})
    exact, pairwise = (model.fit("gee2", paths=paths) for paths in ("exact", "pairwise"))
    pd.testing.assert_frame_equal(pairwise.summary(), exact.summary(), rtol=1e-7)


def test_a_copied_reading_counts_once(small):
    small["W"] = small.groupby("ID").W.transform("first")
    errors = {"W": bme.Misclassified(P, level="subject")}
    once = small.assign(W=small.W.where(small.visit == 1))
    pd.testing.assert_frame_equal(gee2(small, errors=errors), gee2(once, errors=errors))
    naive = ordinal(once, errors=errors).naive().fit("gee2").summary()
    np.testing.assert_allclose(
        naive.estimate, gee2(small, "S ~ C(W) + treatment + C(visit)", errors=None).estimate
    )


def test_without_errors_the_corrected_fit_is_the_naive_one(small):
    model = ordinal(small, errors=dict.fromkeys("SW", bme.Misclassified(np.eye(3))))
    pd.testing.assert_frame_equal(model.fit("gee2").summary(), model.naive().fit("gee2").summary())


def test_validating_every_row_gives_the_fit_to_the_truth():
    data = simulate_ordinal(1500, validation=1, seed=1).data
    expected = gee2(data, "Y ~ C(X) + treatment + C(visit)", errors=None)
    np.testing.assert_allclose(gee2(data, errors=VALIDATED).iloc[:8], expected, rtol=1e-7)


@pytest.mark.parametrize("names", [["treatment"], ["S>=2", "W[T.1]"], ["association[Intercept]"]])
def test_fixing_parameters_at_their_estimates_leaves_the_others(small, names):
    free = gee2(small)
    held = gee2(small, fixed=free.estimate[names].to_dict())
    np.testing.assert_allclose(held.estimate, free.estimate, atol=1e-7)
    assert np.all(held.se[names] == 0)


def test_fixing_a_coefficient_at_zero_removes_its_term(small):
    held = gee2(small, fixed={"treatment": 0}).drop("treatment")
    pd.testing.assert_frame_equal(held, gee2(small, "S ~ W + C(visit)"), rtol=1e-6)


def test_long_panels_switch_to_the_pairwise_form_and_recover_the_truth():
    study = simulate_ordinal(500, 12, dropout=0.3, seed=1)
    model = ordinal(study.data, study.formula)
    fit = model.fit("gee2")
    assert fit.details["paths"] == "pairwise"
    table = fit.summary().loc[study.truth.index]
    assert largest((table.estimate - study.truth) / table.se) < 3.5
    with pytest.raises(bme.SpecificationError, match="531,441 paths"):
        model.fit("gee2", paths="exact")


def test_separation_is_named(small):
    small["flag"] = ((small.S == 2) & (small.ID < 40)).astype(int)
    with pytest.warns(bme.BayesMeWarning) as caught:
        fit = ordinal(small, "S ~ flag + treatment", errors=None).fit("gee2")
    (text,) = [str(w.message) for w in caught if w.category is bme.IdentificationWarning]
    assert text.startswith("The data do not determine 'flag':")
    assert list(fit.summary().query("se != se").index) == ["flag"]
    assert fit.warnings == [str(w.message) for w in caught]


def test_an_extreme_covariate_value_does_not_stop_the_fit(small):
    small["x"] = small.S + np.random.default_rng(0).normal(size=len(small))
    expected = gee2(small, "S ~ x", errors=None)
    small.loc[small.index[small.S == 2][0], "x"] = 60
    found = gee2(small, "S ~ x", errors=None)
    assert largest((found.estimate - expected.estimate) / expected.se) < 0.3


def test_more_error_than_the_data_allow_is_not_passed_off_as_a_fit(small):
    too_much = bme.Misclassified([[0.4, 0.55, 0.05], [0.1, 0.8, 0.1], [0.05, 0.55, 0.4]])
    with pytest.warns(bme.SpecificationWarning, match="true share of 1 negative"):
        model = ordinal(small, errors={"S": too_much})
    with ignoring(bme.IdentificationWarning), pytest.warns(bme.ConvergenceWarning):
        fit = model.fit("gee2")
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)


@pytest.mark.parametrize(
    ("change", "errors", "options", "category", "message"),
    [
        (lambda d: d, KNOWN, {"max_iter": 1}, bme.ConvergenceWarning, "in 1 iteration"),
        (lambda d: d[d.ID % 8 == 0], None, {}, bme.IdentificationWarning, "from 25 subjects"),
        (
            lambda d: d.assign(X=d.X.mask((d.X == 0) & (d.W == 1))),
            {"W": VALIDATED["W"]},
            {},
            bme.IdentificationWarning,
            "shows the error 'W:0->1'",
        ),
        (
            lambda d: d,
            {"W": bme.Misclassified(P, concentration=9)},
            {},
            bme.SpecificationWarning,
            "as known",
        ),
    ],
)
def test_doubtful_fits_warn(small, change, errors, options, category, message):
    with pytest.warns(category, match=message):
        ordinal(change(small), errors=errors).fit("gee2", **options)
