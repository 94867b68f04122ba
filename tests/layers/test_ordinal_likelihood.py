from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import bayes_me as bme
from bayes_me import layers
from bayes_me.backend.evaluate import stable_function
from bayes_me.layers.ordinal_kernels import emission_kernel, forward_kernel
from bayes_me.layers.ordinal_likelihood import emission_graph, forward_graph
from tests.helpers import central_difference, evaluate
from tests.oracles.ordinal import bridge_grid, enumerated_loglik

pytestmark = pytest.mark.usefixtures("python_backend")

PYTHON = Mode(linker="py", optimizer=None)
WITH_ZEROS = np.array([[0.9, 0.1, 0], [0, 1, 0], [0, 0.2, 0.8]])


def random_case(seed, levels, visits):
    """Row-specific everything, with missing readings and some validated truths."""
    rng = np.random.default_rng(seed)
    rows, states = sum(visits), int(np.prod(levels[1:]))
    observed = np.stack([rng.integers(n, size=(rows, 2)) for n in levels], axis=1)
    observed[rng.random(observed.shape) < [0.2, 0.8]] = -1
    return {
        "logits": -np.sort(rng.normal(0, 2, (rows, states, levels[0] - 1))),
        "matrices": [rng.dirichlet(np.ones(n), (rows, n)) for n in levels],
        "transition": rng.dirichlet(np.ones(states), (rows, states)),
        "nodes": rng.normal(size=4),
        "weights": rng.dirichlet(np.ones(4)),
        "subject": np.repeat(np.arange(len(visits)), visits),
        "observed": observed,
    }


def loglik_graph(case, **options):
    with pm.Model() as model:
        layers.MisclassifiedOrdinal("records", **case, **options)
    return model.logp(sum=False)[0]


def enumerated(case):
    return [
        enumerated_loglik(
            case["logits"][rows],
            [matrix[rows] for matrix in case["matrices"]],
            case["transition"][rows],
            case["nodes"],
            case["weights"],
            case["observed"][rows],
        )
        for rows in (case["subject"] == s for s in np.unique(case["subject"]))
    ]


@pytest.mark.parametrize(
    ("levels", "visits"),
    [((2,), (4, 1)), ((5,), (3, 2)), ((3, 3), (1, 3, 2)), ((3, 2, 3), (2, 1)), ((2, 2), (4, 2))],
)
@pytest.mark.parametrize("seed", range(2))
def test_likelihood_equals_enumeration(levels, visits, seed):
    case = random_case(seed, levels, visits)
    np.testing.assert_allclose(evaluate(loglik_graph(case)), enumerated(case), rtol=1e-11)


def test_the_unfused_likelihood_equals_enumeration():
    case = random_case(5, (3, 2), (2, 1, 3))
    found = pytensor.function([], loglik_graph(case, fused=False), mode=PYTHON)()
    np.testing.assert_allclose(found, enumerated(case), rtol=1e-11)


def test_quadrature_equals_integration_over_the_bridge_density():
    case, f = random_case(3, (3, 2), (3, 2)), 0.38
    points, weights = layers.bridge_rule(131)
    ours = loglik_graph(case | {"nodes": layers.bridge_nodes(points, f), "weights": weights})
    nodes, weights = bridge_grid(f)
    expected = enumerated(case | {"nodes": nodes, "weights": weights})
    np.testing.assert_allclose(evaluate(ours), expected, rtol=1e-9)


@pytest.mark.parametrize("matrix", [np.eye(3), WITH_ZEROS], ids=["exact", "zeros"])
@pytest.mark.parametrize("f", [0.15, 0.5, 0.99])
def test_value_and_gradient_are_right_at_logits_of_forty(matrix, f):
    case = random_case(0, (3, 3), (3, 3, 2))
    case["observed"][:, :, 1] = -1
    case["observed"][:, 0, 0] = [0, 0, 0, 2, 2, 1, 0, 2]
    case["matrices"] = [np.tile(m, (8, 1, 1)) for m in (matrix, WITH_ZEROS)]
    sign = np.array([1, 1, 1, -1, -1, -1, 1, -1])[:, None, None]
    extreme = (40 * sign + np.array([[0.5, -0.5], [0.7, -0.3], [0.2, -0.8]])) / f
    points, case["weights"] = layers.bridge_rule(33)
    case["nodes"] = evaluate(layers.bridge_nodes(points, f))

    logits = pt.dtensor3()
    graph = loglik_graph(case | {"logits": logits})
    function = stable_function([logits], [graph, pt.grad(graph.sum(), logits)])
    value, gradient = function(extreme)
    np.testing.assert_allclose(value, enumerated(case | {"logits": extreme}), rtol=1e-10)
    slopes = central_difference(lambda x: function(x)[0].sum(), extreme, 1e-5)
    np.testing.assert_allclose(gradient.ravel(), slopes, atol=1e-6)


def test_probabilities_of_all_records_add_to_one_and_match_the_draws():
    base = random_case(1, (3, 2), (2,))
    outcomes = np.array(list(product(range(3), range(2), repeat=2))).reshape(-1, 2, 2)

    def repeated(readings):
        observed = np.stack([readings, np.full_like(readings, -1)], axis=-1).reshape(-1, 2, 2)
        subject, pattern = np.divmod(np.arange(len(observed)), 2)
        return base | {"observed": observed, "subject": subject, "pattern": pattern}

    probabilities = np.exp(evaluate(loglik_graph(repeated(outcomes))))
    assert probabilities.sum() == pytest.approx(1, abs=1e-12)

    n = 40_000
    with pm.Model():
        records = layers.MisclassifiedOrdinal("r", **repeated(np.zeros((n, 2, 2), dtype=int)))
    draws = pm.draw(records, random_seed=1, mode=PYTHON)
    assert np.all(draws[..., 1] == -1)
    cell = np.ravel_multi_index(draws[..., 0].reshape(n, 4).T, (3, 2, 3, 2))
    z = (np.bincount(cell, minlength=36) - n * probabilities) / np.sqrt(n * probabilities)
    assert np.abs(z).max() < 4


def value_and_gradients(function, floats, integers=()):
    inputs = [pt.tensor(shape=(None,) * x.ndim, dtype="float64") for x in floats]
    value = function(*inputs, *map(pt.as_tensor, integers))
    cost = pt.sum(value * pt.sin(1.0 + pt.arange(value.size).reshape(value.shape)))
    return pytensor.function(inputs, [value, *pt.grad(cost, inputs)], mode=PYTHON)(*floats)


@pytest.mark.parametrize("n_cuts", [1, 4])
def test_the_emission_kernel_equals_its_graph(n_cuts):
    rng = np.random.default_rng(n_cuts)
    logits = -np.sort(rng.normal(0, 3, (5, 2, n_cuts)))
    floats = logits, rng.normal(size=7), rng.random((5, n_cuts + 1))
    both = (value_and_gradients(f, floats) for f in (emission_kernel, emission_graph))
    for fused, plain in zip(*both, strict=True):
        np.testing.assert_allclose(fused, plain, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize(("n_subjects", "longest", "size"), [(135, 2, 1.0), (3, 20, 1e-40)])
def test_the_forward_kernel_equals_its_graph(n_subjects, longest, size):
    """Once with more subjects than lanes, and once with products that underflow."""
    rng = np.random.default_rng(0)
    bounds = np.r_[0, np.cumsum(np.r_[rng.integers(1, longest + 1, n_subjects - 1), longest])]
    floats = size * rng.random((6, 3, 4)), rng.random((6, 3, 3)), rng.dirichlet(np.ones(4))
    integers = rng.integers(6, size=bounds[-1]), bounds
    both = (value_and_gradients(f, floats, integers) for f in (forward_kernel, forward_graph))
    for fused, plain in zip(*both, strict=True):
        np.testing.assert_allclose(fused, plain, rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"subject": np.array([0, 1, 0])}, "adjacent"),
        ({"observed": np.zeros((3, 2), dtype=int)}, "shape"),
        ({"observed": np.full((3, 2, 2), 3)}, "codes"),
        ({"transition": None}, "transition"),
        ({"logits": np.zeros((3, 2))}, "states"),
    ],
)
def test_inconsistent_arguments_are_refused(change, message):
    with pytest.raises(bme.SpecificationError, match=message):
        loglik_graph(random_case(0, (3, 2), (2, 1)) | change)
