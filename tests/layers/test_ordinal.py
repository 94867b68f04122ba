import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from bayes_me import layers
from tests.helpers import P, evaluate
from tests.oracles.ordinal import joint_survival


def test_category_probabilities_are_differences_and_keep_their_digits_in_the_tails():
    logits = -np.sort(np.random.default_rng(0).normal(size=(20, 4)))
    expected = -np.diff(expit(logits), prepend=1, append=0)
    np.testing.assert_allclose(evaluate(layers.category_probabilities(logits)), expected)
    tail = evaluate(layers.category_probabilities(np.array([41.0, 40.0])))
    np.testing.assert_allclose(tail, [np.exp(-41), np.exp(-40) - np.exp(-41), 1])


def test_joint_survival_has_the_odds_ratio_asked_for():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 200))
    log_psi = np.r_[0, 1e-12, rng.normal(0, 4, 198)]
    expected = [joint_survival(*row) for row in zip(a, b, np.exp(log_psi), strict=True)]
    found = evaluate(layers.joint_survival(*map(pt.as_tensor, (a, b, log_psi))))
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_surrogates_average_to_the_indicators_of_the_truth():
    surrogates = evaluate(layers.unbiased_surrogates(P, np.arange(3), np.full(3, -1)))
    np.testing.assert_allclose(P @ surrogates, np.eye(3), atol=1e-14)
    validated = evaluate(layers.unbiased_surrogates(P, np.array([0, -1]), np.array([2, -1])))
    np.testing.assert_array_equal(validated, [[0, 0, 1], [0, 0, 0]])


def test_reading_likelihood_is_a_column_of_the_matrix_cut_down_to_the_truth():
    reading, truth = np.array([1, 1, -1, -1]), np.array([-1, 2, -1, 0])
    expected = [P[:, 1], [0, 0, P[2, 1]], [1, 1, 1], [1, 0, 0]]
    np.testing.assert_allclose(evaluate(layers.reading_likelihood(P, reading, truth)), expected)


def test_impossible_cells_are_exactly_zero_whatever_their_logits():
    logits, possible = np.array([[0.0, 900.0, 1.0]]), np.array([[True, False, True]])
    matrix = evaluate(layers.misclassification_matrix(logits, possible))
    np.testing.assert_allclose(matrix, [[expit(-1), 0, expit(1)]])
