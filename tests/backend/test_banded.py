"""Band operations against dense matrices, in both evaluators."""

import numpy as np
import pytensor.tensor as pt
import pytest

from bayes_me.backend import machine
from bayes_me.backend.band_ops import band_multiply, band_root, band_solve
from bayes_me.backend.evaluate import stable_function
from bayes_me.backend.kernel_op import kernel_digest
from bayes_me.backend.program import Program
from bayes_me.backend.tape import Tape
from tests.helpers import central_difference

N = 7


def dense(band):
    return sum(np.diag(diagonal[k:], -k) for k, diagonal in enumerate(band))


def reversed_cholesky(band, x):
    lower = np.linalg.cholesky((dense(band).T @ dense(band) + np.diag(x[:, 0] ** 2))[::-1, ::-1])
    return lower[::-1, ::-1].T @ x


OPERATIONS = {
    "multiply": (band_multiply, lambda a, x: dense(a) @ x),
    "solve": (band_solve, lambda a, x: np.linalg.solve(dense(a), x)),
    "solve'": (
        lambda a, x: band_solve(a, x, transposed=True),
        lambda a, x: np.linalg.solve(dense(a).T, x),
    ),
    "root": (lambda a, x: band_multiply(band_root(a, x[:, 0] ** 2), x), reversed_cholesky),
}


@pytest.mark.parametrize(("width", "columns"), [(1, 1), (2, 1), (2, 3), (4, 1), (4, 2)])
@pytest.mark.parametrize("name", OPERATIONS)
def test_values_and_gradients(name, width, columns):
    graph, oracle = OPERATIONS[name]
    rng = np.random.default_rng(width)
    band, x, weights = rng.normal(size=(width, N)), *rng.normal(size=(2, N, columns))
    band[0], band[1:, 3] = 1 + rng.random(N), 0  # the routines skip zeros, but not their gradients
    inside = np.arange(width)[:, None] <= np.arange(N)
    inputs = pt.dmatrices(2)
    value = graph(inputs[0] * inside, inputs[1])
    outputs = [value, *pt.grad(pt.sum(value * weights), inputs)]
    expected = [
        oracle(band, x),
        central_difference(lambda a: np.sum(oracle(a, x) * weights), band),
        central_difference(lambda v: np.sum(oracle(band, v) * weights), x),
    ]
    flat = np.concatenate([np.ravel(y) for y in expected])
    found = stable_function(inputs, outputs)(band, x)
    np.testing.assert_allclose(np.concatenate([y.ravel() for y in found]), flat, 1e-6, 1e-6)
    run = Tape(Program(inputs, outputs), [band, x]).runner()
    np.testing.assert_allclose(run(np.r_[band.ravel(), x.ravel()]), flat, 1e-6, 1e-6)


def test_a_change_to_any_kernel_renews_the_cache_of_all(tmp_path):
    def digest(name, called, other):
        (folder := tmp_path / name).mkdir()
        for file, text in {"machine.py": "@jit", "banded.py": called, "other.py": other}.items():
            (folder / file).write_text(text)
        return kernel_digest(folder)

    assert digest("a", "@jit 1", "1") == digest("b", "@jit 1", "2") != digest("c", "@jit 2", "1")
    assert kernel_digest() in machine.run.py_func.__qualname__
