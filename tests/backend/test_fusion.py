"""Compiled loops against NumPy, which runs the same graphs without a tape."""

import numba
import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.special import erfcx

from bayes_me.backend import scheduling
from bayes_me.backend.evaluate import plain_function
from bayes_me.backend.kernel_op import inlined
from bayes_me.backend.program import Program
from bayes_me.backend.tape import Tape
from bayes_me.backend.vector_math import kernel_exp, kernel_expm1, kernel_log, kernel_mills_ratio
from bayes_me.integration.truncation import truncate

RNG = np.random.default_rng(0)
SIZES = np.r_[10.0 ** RNG.uniform(-320, 308, 2000), 10.0 ** RNG.uniform(-3, 3, 4000)]
EDGES = [np.nan, np.inf, 0, 1, 0.34, np.sqrt(2), 2.0**-1022, 5e-324, 709.78, 709.79, 745.2, 1e-17]
AWKWARD = np.r_[SIZES, EDGES, 1 + SIZES[-2000:] / 1e9] * [[1], [-1]]


def fused(inputs, outputs, values):
    tape = Tape(Program(inputs, outputs), values)
    return tape.each_output(tape.runner(fused=True)(np.concatenate([*map(np.ravel, values)])))


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sqrt"])
def test_functions_are_right_to_the_last_places_over_the_whole_range(name):
    x = pt.dmatrix()
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(AWKWARD)
    (found,) = fused([x], [getattr(pt, name)(x)], [AWKWARD])
    np.testing.assert_allclose(found, expected, rtol=1e-15, atol=1e-323)


def test_they_stay_right_in_a_kernel_that_may_reorder_its_sums():
    @inlined
    def functions(x):
        return kernel_exp(-x), kernel_expm1(-x), kernel_log(x), kernel_mills_ratio(x)

    x = SIZES[-4000:] / 2
    found = np.transpose(numba.njit(lambda x: [functions(each) for each in x])(x))
    mills = np.sqrt(np.pi / 2) * erfcx(x / np.sqrt(2))
    np.testing.assert_allclose(found[:3], [np.exp(-x), np.expm1(-x), np.log(x)], rtol=1e-15)
    np.testing.assert_allclose(found[3], mills, rtol=1e-13)


def test_comparisons_treat_nan_and_infinity_as_numpy_does():
    x, y = pt.dvectors("x", "y")
    outputs = [x < y, x <= y, pt.eq(x, y), pt.maximum(x, y), pt.minimum(x, y), pt.switch(x, y, 2.0)]
    values = [grid.ravel() for grid in np.meshgrid(*[[np.nan, np.inf, -np.inf, 0, 1, -1, 3]] * 2)]
    np.testing.assert_array_equal(
        fused([x, y], outputs, values), plain_function([x, y], outputs)(*values)
    )


def random_graph(rng, rows, of_groups, group):
    """Steps between rows, groups and single numbers, in any order, as a likelihood takes them."""
    n_rows, n_groups, data = len(group), group.max() + 1, rng.normal(size=len(group))
    steps = [
        lambda a, b, g: (a * b, g),
        lambda a, b, g: (a - b * data, g * g[0]),
        lambda a, b, g: (pt.sigmoid(a) + b[3], pt.log1p(g**2)),
        lambda a, b, g: (a * g[group], g),
        lambda a, b, g: (a, g + pt.zeros(n_groups)[group].inc(b) / 4),
        lambda a, b, g: (a / (1 + pt.sqr(b).mean()), g - g.mean()),
        lambda a, b, g: (a[0] * a + b[::-1], g),
        lambda a, b, g: (pt.concatenate([a[70:], b[:70]]) * a, g),
        lambda a, b, g: (pt.cos(a) + b, g + a[n_rows - n_groups :]),
    ]
    by_row, by_group = [rows], [of_groups]
    for step in rng.choice(len(steps), 12):
        a, b = (by_row[i] for i in (-1, rng.integers(len(by_row))))
        new = steps[step](a, b, by_group[rng.integers(len(by_group))])
        by_row, by_group = [*by_row, new[0]], [*by_group, new[1]]
    total = pt.sin(by_row[-1]).sum() + pt.sum(sum(by_group) ** 2)
    return [total, by_row[6], *pt.grad(total, [rows, of_groups])]


@pytest.mark.parametrize("seed", range(8))
def test_random_graphs_and_their_gradients_at_every_remainder_of_a_vector(seed, monkeypatch):
    if seed >= 6:
        monkeypatch.setattr(scheduling, "_MOST_STEPS", 5)
    rng, n_rows, n_groups = np.random.default_rng(seed), 200 + seed, 50 + seed // 2
    group = np.sort(np.r_[:n_groups, rng.integers(n_groups, size=n_rows - n_groups)])
    inputs = pt.dvectors("rows", "groups")
    outputs = random_graph(rng, *inputs, group)
    values = [rng.normal(0, 0.5, n) for n in (n_rows, n_groups)]
    tape = Tape(Program(inputs, outputs), values)
    run = tape.runner(fused=True)
    # What a run leaves in the memory, its padding included, must not reach the next.
    run(np.full(n_rows + n_groups, np.nan))
    found = tape.each_output(run(np.concatenate(values)))
    for ours, expected in zip(found, plain_function(inputs, outputs)(*values), strict=True):
        np.testing.assert_allclose(ours, expected, 1e-9, 1e-11)


def test_a_kernel_may_have_an_empty_gradient():
    lags, x = pt.dmatrix(), pt.dvector()
    column, ones = -x[:, None], np.ones(60)
    total = pt.sum(truncate(lags, column, ones, column, ones, column, ones, np.arange(60)))
    outputs, values = [total, *pt.grad(total, [x, lags])], [np.empty((0, 60)), RNG.normal(size=60)]
    expected = plain_function([lags, x], outputs)(*values)
    for ours, theirs in zip(fused([lags, x], outputs, values), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-12)
