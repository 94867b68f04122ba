"""The forward algorithm against every path, and its gradient against differences."""

from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import chisquare

from bayes_me.layers.chain import chain_loglik, chain_paths
from tests.helpers import central_difference

BOUNDS, HAS_RESPONSE = np.array([0, 1, 5]), np.array([1, 1, 0, 1, 1])
SHAPES = [*product([1, 3], [1, 3], [1, 2])]


def arguments(n_remembered, n_previous, n_columns):
    rng = np.random.default_rng(0)
    emission = rng.normal(size=(5, n_remembered, 3, 2)) * HAS_RESPONSE[:, None, None, None]
    moves = rng.random((5, n_previous, 3, n_columns))
    moves[3, :, 0] = 0
    return emission, moves


def by_path(emission, moves, rows, draw):
    found = {}
    for path in product(range(3), repeat=len(rows)):
        logp, previous, remembered = 0.0, 0, 0
        for row, state in zip(rows, path, strict=True):
            with np.errstate(divide="ignore"):
                logp += np.log(moves[row, previous % moves.shape[1], state, draw % moves.shape[3]])
            logp += emission[row, remembered % emission.shape[1], state, draw]
            previous, remembered = state, state if HAS_RESPONSE[row] else remembered
        found[path] = logp
    return np.array([*found.values()])


@pytest.mark.parametrize("shape", SHAPES)
def test_value_and_gradient(shape):
    emission, moves = arguments(*shape)
    subjects = [range(0, 1), range(1, 5)]
    expected = [[logsumexp(by_path(emission, moves, r, d)) for d in (0, 1)] for r in subjects]
    cotangent, rows = np.array([[1.0, -2], [0.5, 3]]), (BOUNDS, HAS_RESPONSE)
    value, d_emission, d_moves = chain_loglik.backward(cotangent, emission, moves, *rows)
    np.testing.assert_allclose(
        [value, chain_loglik.forward(emission, moves, *rows)], [expected] * 2
    )

    def total(*tables):
        return np.sum(cotangent * chain_loglik.forward(*tables, *rows))

    slopes = central_difference(lambda x: total(x, moves), emission)
    np.testing.assert_allclose(d_emission.ravel(), slopes, atol=1e-6)
    slopes = central_difference(lambda x: total(emission, x), moves)
    np.testing.assert_allclose(d_moves.ravel(), slopes, atol=1e-6)


def test_an_impossible_state_that_explains_the_response_far_better_does_no_harm():
    emission, moves = (
        np.array([0.0, -5000]).reshape(1, 1, 2, 1),
        np.array([0, 0.5]).reshape(1, 1, 2, 1),
    )
    found = chain_loglik.backward(np.ones((1, 1)), emission, moves, np.arange(2), np.ones(1, int))
    assert found[0].item() == pytest.approx(np.log(0.5) - 5000)
    assert found[1].ravel() == pytest.approx([0, 1])
    assert np.isfinite(found[2]).all()


@pytest.mark.parametrize("shape", [(3, 3, 1), (1, 1, 1)])
def test_paths_are_drawn_with_their_probabilities(shape):
    emission, moves = arguments(*shape)
    emission = emission[..., :1].repeat(n_draws := 100_000, axis=3)
    uniform = np.random.default_rng(1).random((5, n_draws))
    states = chain_paths.forward(emission, moves, uniform, BOUNDS, HAS_RESPONSE).astype(int)
    counts = np.bincount(np.ravel_multi_index(states[1:], [3] * 4), minlength=81)
    chances = np.exp(by_path(emission, moves, range(1, 5), 0))
    assert not counts[chances == 0].any()
    expected = n_draws * chances / chances.sum()
    assert chisquare(counts[chances > 0], expected[chances > 0]).pvalue > 1e-3
