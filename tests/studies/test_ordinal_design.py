from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_me as bme
from bayes_me.studies import global_odds, simulate_ordinal
from tests.helpers import P, gee2, largest

MARGINS = expit(np.array([-0.7, 0.0, 0.4, 1.1])[:, None] + [0.7, -0.7])
UNEQUAL = np.array([[3.0, 3.7], [3.7, 5.5]])


def odds_ratio(table, k, t):
    return table[k:, t:].sum() * table[:k, :t].sum() / (table[k:, :t].sum() * table[:k, t:].sum())


def assert_table(table, first, second, psi):
    np.testing.assert_allclose([table[1:].sum(), table[2:].sum()], MARGINS[first], atol=1e-7)
    np.testing.assert_allclose([table[:, 1:].sum(), table[:, 2:].sum()], MARGINS[second], atol=1e-7)
    np.testing.assert_allclose(
        [[odds_ratio(table, k, t) for t in (1, 2)] for k in (1, 2)], psi, rtol=1e-6
    )


@pytest.mark.parametrize(
    "psi", [np.ones((2, 2)), np.full((2, 2), 3.0), np.full((2, 2), 20.0), UNEQUAL]
)
def test_latent_classes_have_exactly_the_margins_and_odds_ratios(psi):
    factor = global_odds.latent_classes(global_odds.pair_tables(MARGINS, psi))
    share, within = factor[0].sum(axis=0) ** 2, factor / factor.sum(axis=1, keepdims=True)
    for first, second in np.ndindex(4, 4):
        assert_table((within[first] * share) @ within[second].T, first, second, psi)


def test_full_tables_have_them_too_for_a_negative_association():
    psi, pattern = np.full((2, 2), 0.6), [3, 0, 1]
    (joint,) = global_odds.full_tables(global_odds.pair_tables(MARGINS, psi), np.array([pattern]))
    for j, t in combinations(range(3), 2):
        assert_table(joint.sum(axis=3 - j - t), pattern[j], pattern[t], psi)


@pytest.mark.parametrize(("n_visits", "psi"), [(8, UNEQUAL), (3, np.full((2, 2), 0.6))])
def test_drawn_panels_show_the_odds_ratios_between_all_visits(n_visits, psi):
    n = 100_000
    survival = np.broadcast_to(MARGINS[np.arange(n_visits) % 4], (n, n_visits, 2))
    y = global_odds.draw_panel(survival, psi, np.random.default_rng(0))
    for (j, t), (k, other) in zip(
        combinations(range(n_visits), 2), 7 * list(np.ndindex(2, 2)), strict=False
    ):
        cells = np.bincount(2 * (y[:, j] > k) + (y[:, t] > other))
        error = np.log(cells) @ [1, -1, -1, 1] - np.log(psi[k, other])
        assert abs(error) < 4 * np.sqrt(np.sum(1 / cells))


def test_the_design_has_its_rates_validation_dropout_and_persistence():
    study = simulate_ordinal(20_000, 4, dropout=0.3, covariate_persistence=0.5, seed=0)
    data, latent = study.data, study.latent
    np.testing.assert_allclose(pd.crosstab(latent.Y, data.S, normalize="index"), P, atol=0.006)
    np.testing.assert_allclose(pd.crosstab(latent.X, data.W, normalize="index"), P, atol=0.008)
    assert data.Y.equals(latent.Y.where(data.delta == 1))
    assert data.delta.mean() == pytest.approx(0.3, abs=0.01)
    assert (data.groupby("ID").size() < 4).mean() == pytest.approx(0.3, abs=0.015)
    stays = latent.X.groupby(data.ID).diff().dropna() == 0
    assert stays.mean() == pytest.approx(0.5 + 0.5 * (0.25 + 0.09 + 0.04), abs=0.01)


def test_the_stated_truth_is_what_a_large_study_estimates():
    study = simulate_ordinal(30_000, odds_ratio=UNEQUAL, seed=0)
    found = gee2(study.data, study.formula, association="log-linear")
    assert list(found.index) == list(study.truth.index)
    assert largest((found.estimate - study.truth) / found.se) < 3.5


def test_the_seed_decides_the_data():
    first, again, other = (simulate_ordinal(50, seed=seed).data for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"odds_ratio": 0.2, "n_visits": 12}, "No distribution"),
        ({"odds_ratio": [[1, 50], [50, 1]]}, "No table"),
        ({"odds_ratio": [[2, 3], [4, 2]]}, "symmetric"),
        ({"thresholds": [0, 1]}, "decrease"),
        ({"thresholds": [0]}, "wrong size"),
        ({"covariate_probabilities": [0.5, 0.5]}, "3 shares"),
        ({"dropout": 30}, "share"),
    ],
)
def test_impossible_designs_are_refused(options, message):
    with pytest.raises(bme.SpecificationError, match=message):
        simulate_ordinal(100, **options, seed=0)
