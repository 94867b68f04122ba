import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit

from bayes_me import layers
from tests.helpers import evaluate
from tests.oracles.ordinal import bridge_density, bridge_grid


@pytest.mark.parametrize("f", [0.15, 0.5, 0.95])
def test_quantiles_invert_the_integral_of_the_density(f):
    levels = np.array([0.001, 0.2, 0.5, 0.93])
    quantiles = evaluate(layers.bridge_quantile(levels, f))
    mass = [quad(bridge_density, -60 / f, q, args=(f,), points=[q - 1])[0] for q in quantiles]
    np.testing.assert_allclose(mass, levels, rtol=1e-7)


@pytest.mark.parametrize("f", [0.15, 0.38, 0.7, 0.999])
def test_the_marginal_model_is_logistic_with_the_same_logit(f):
    points, weights = layers.bridge_rule(261)
    nodes = evaluate(layers.bridge_nodes(points, f))
    logits = np.linspace(-6, 6, 13)
    np.testing.assert_allclose(
        expit(logits[:, None] / f + nodes) @ weights, expit(logits), rtol=1e-6
    )


@pytest.mark.parametrize("f", [0.3, 0.8])
def test_the_implied_odds_ratio_is_that_of_the_two_by_two_tables(f):
    logits, (b, w) = np.array([0.9, -1.2]), bridge_grid(f)
    above = expit(logits[:, None] / f + b)
    ratios, precisions = [], []
    for k, t in np.ndindex(2, 2):
        cells = np.array(
            [(x * y) @ w for x in (above[k], 1 - above[k]) for y in (above[t], 1 - above[t])]
        )
        ratios.append(np.log(cells) @ [1, -1, -1, 1])
        precisions.append(1 / np.sum(1 / cells))
    implied = evaluate(layers.bridge_log_odds_ratio(logits, f))
    assert implied == pytest.approx(np.average(ratios, weights=precisions), rel=1e-6)
