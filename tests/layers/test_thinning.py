import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.stats import poisson

import bayes_me as bme
from bayes_me.backend.evaluate import stable_function
from bayes_me.layers import ThinnedPoisson
from bayes_me.layers.count_moments import new_share
from bayes_me.layers.thinning import thinning_logp
from tests.helpers import at_values, central_difference, evaluate
from tests.oracles.counts import path_logp, transition

pytestmark = pytest.mark.usefixtures("python_backend")


def transitions(pairs, means, survival, fused=True):
    """P(second | first) for each pair of counts."""
    subject = np.repeat(np.arange(len(pairs)), 2)
    log_mean = pt.as_tensor(np.log(np.tile(means, len(pairs)))[:, None])
    survivals = pt.as_tensor(np.full(len(pairs), survival, dtype=float))
    counts = pt.as_tensor(np.ravel(pairs))
    return np.exp(
        evaluate(thinning_logp(counts, log_mean, survivals, subject, fused=fused))[1::2, 0]
    )


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(
    ("before", "means", "survival"),
    [
        (0, (2, 3), 0.4),
        (3, (2, 1.5), 0.5),
        (7, (6, 6), 0.99),
        (4, (2, 3), 0),
        (900, (850, 800), 0.6),
    ],
)
def test_transitions_equal_a_direct_sum_and_add_to_one(before, means, survival, fused):
    after = np.arange(60) if before < 100 else np.arange(650, 1020)
    found = transitions([(before, y) for y in after], np.array(means, float), survival, fused)
    expected = [transition(before, y, *means, survival) for y in after]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-140)
    assert found.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("mean", [5.0, 4.4, 4.0, 1.0, 1e-3])
def test_a_capped_transition_still_gives_a_poisson_count(mean):
    pairs = list(np.ndindex(45, 12))
    table = transitions(pairs, np.array([5.0, mean]), 0.9).reshape(45, 12)
    found = poisson.pmf(np.arange(45), 5) @ table
    np.testing.assert_allclose(found, poisson.pmf(np.arange(12), mean), rtol=1e-8)


def test_the_cap_is_smooth_exact_away_from_the_wall_and_just_below_it_beyond():
    ratio = np.linspace(0.05, 1.2, 20_001)
    share, kept = evaluate(*new_share(0.5, pt.as_tensor(ratio)))
    np.testing.assert_allclose(share, 1 - kept / ratio, atol=1e-14)
    assert np.all(kept[ratio > 0.56] == 0.5)
    assert np.all((kept < ratio) & (kept <= 0.5) & (kept > 0.93 * np.minimum(ratio, 0.5)))
    assert np.abs(np.diff(kept, 2)).max() < 20 * (ratio[1] - ratio[0]) ** 2


def logp_of(counts, means, rho, **options):
    with pm.Model() as model:
        subject = options.pop("subject", np.zeros(len(counts)))
        ThinnedPoisson(
            "y", log_mean=np.log(means), rho=rho, subject=subject, observed=counts, **options
        )
    return at_values(model, model.logp(sum=False)[0])


def test_a_gap_of_two_is_two_steps_with_the_middle_summed_out():
    paths = np.array([(4, middle, 6) for middle in range(50)])
    steps = logp_of(paths.ravel(), np.tile([3, 2.5, 4], 50), 0.6, subject=np.repeat(range(50), 3))
    assert np.exp(steps).sum() == pytest.approx(
        np.exp(logp_of([4, 6], [3, 4], 0.6, time=[0, 2])[0])
    )
    times = [0, 0.5, 3]
    found = logp_of([2, 0, 5], [3, 2.9, 4], 0.6, time=times)
    assert found[0] == pytest.approx(path_logp([2, 0, 5], times, [3, 2.9, 4], 0.6))


@pytest.mark.parametrize("fused", [True, False])
def test_gradients_are_finite_differences_on_both_sides_of_the_cap(fused):
    counts, subject = np.array([0, 900, 3, 5, 40, 38, 0, 0]), np.repeat([0, 1, 2], [4, 2, 2])
    point = pt.dvector()
    logp = thinning_logp(counts, point[1:, None], point[0] * np.ones(5), subject, fused=fused).sum()
    function = stable_function([point], [logp, pt.grad(logp, point)])
    values = np.r_[0.5, np.log([1, 800, 4, 2.1, 40, 35, 1e-6, 1e-12])]
    expected = central_difference(lambda x: function(x)[0], values)
    np.testing.assert_allclose(function(values)[1], expected, rtol=1e-5, atol=1e-5)


def moments_of_eq_2_2(means, rho, variance):
    t, u = np.indices((len(means),) * 2)
    means = means * np.exp(variance / 2)
    return means, rho ** abs(t - u) * means[np.minimum(t, u)] + np.outer(means, means) * np.expm1(
        variance
    )


def test_draws_have_the_papers_moments():
    n, base = 60_000, np.array([2.0, 1.5, 3.0])
    effects = np.random.default_rng(0).normal(0, 0.3, (n, 1))
    with pm.Model():
        log_mean, subject = (np.log(base) + effects).ravel(), np.repeat(np.arange(n), 3)
        counts = ThinnedPoisson("y", log_mean=log_mean, rho=0.5, subject=subject)
    draws = pm.draw(counts, random_seed=0, mode="FAST_COMPILE").reshape(n, 3)
    mean, cov = moments_of_eq_2_2(base, 0.5, 0.09)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), cov, atol=0.08)


@pytest.mark.parametrize(
    ("options", "message"), [({"time": [1, 1]}, "increase"), ({"observed": [1, 0.5]}, "one count")]
)
def test_bad_arguments_are_refused(options, message):
    with pm.Model(), pytest.raises(bme.SpecificationError, match=message):
        ThinnedPoisson("y", log_mean=0, rho=0.5, subject=[1, 1], **options)


@pytest.mark.slow
def test_the_layers_compile_in_pymcs_own_numba_backend():
    subject, counts = np.repeat([0, 1], 3), np.array([2, 0, 3, 1, 1, 4])
    with pm.Model() as model:
        u = bme.layers.ModifiedCholesky(
            "u", garp=pm.Normal("phi"), log_innovation=-1, subject=subject
        )
        ThinnedPoisson("y", log_mean=u, rho=pm.Beta("rho", 2, 2), subject=subject, observed=counts)
    point = {name: x + 0.3 for name, x in model.initial_point().items()}
    found = model.compile_dlogp(mode="NUMBA")(point)
    np.testing.assert_allclose(found, at_values(model, model.dlogp(), **point))
