"""Band operations against dense matrices, in both evaluators."""

import hashlib
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
import pytest

from bayes_me.backend import banded, machine
from bayes_me.backend.band_ops import band_multiply, band_root, band_solve
from bayes_me.backend.evaluate import stable_function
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


def test_the_machines_cache_follows_the_band_routines():
    digest = hashlib.sha256(Path(banded.__file__).read_text().encode()).hexdigest()[:12]
    assert digest == machine.BANDED_DIGEST
