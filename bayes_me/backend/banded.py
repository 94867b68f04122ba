"""Routines for lower band matrices, which is what recursions over a subject's visits are.

A band matrix A of n rows is stored by diagonals, ``band[k, j] = A[j, j - k]``, with zeros where
j < k. Subjects are uncoupled by zeros in the band, so one matrix holds a whole panel. Each routine
is ``routine(out, a, b)`` on 2-D arrays, and fills ``out``. They skip zeros, which saves work on
ragged panels and lets the processor run ahead into the next subject.
"""

import math

from bayes_me._types import Array
from bayes_me.backend.kernel_op import inlined, jit


@jit
def multiply(out: Array, band: Array, x: Array) -> None:
    """A X."""
    out[:] = 0.0
    for k in range(len(band)):
        for j in range(k, len(x)):
            _add_row(out, j, band[k, j], x, j - k)


@jit
def multiply_transposed(out: Array, band: Array, x: Array) -> None:
    """A' X."""
    out[:] = 0.0
    for k in range(len(band)):
        for j in range(k, len(x)):
            _add_row(out, j - k, band[k, j], x, j)


@jit
def solve(out: Array, band: Array, x: Array) -> None:
    """inv(A) X."""
    for j in range(len(x)):
        scale = 1 / band[0, j]
        _set_row(out, j, scale, x)
        for k in range(1, min(len(band), j + 1)):
            _add_row(out, j, -scale * band[k, j], out, j - k)


@jit
def solve_transposed(out: Array, band: Array, x: Array) -> None:
    """inv(A') X."""
    for j in range(len(x) - 1, -1, -1):
        scale = 1 / band[0, j]
        _set_row(out, j, scale, x)
        for k in range(1, min(len(band), len(x) - j)):
            _add_row(out, j, -scale * band[k, j + k], out, j + k)


@jit
def outer(out: Array, y: Array, x: Array) -> None:
    """The band of Y X'."""
    for k in range(len(out)):
        out[k, :k] = 0.0
        for j in range(k, len(x)):
            total = y[j, 0] * x[j - k, 0]
            for column in range(1, x.shape[1]):
                total += y[j, column] * x[j - k, column]
            out[k, j] = total


@jit
def gram(out: Array, band: Array, _: Array) -> None:
    """The lower band of A' A."""
    width, n = band.shape
    out[:] = 0.0
    for k in range(width):
        for below in range(width - k):
            for j in range(n - below):
                out[k, j] += band[below, j + below] * band[below + k, j + below]


@jit
def gram_adjoint(out: Array, band: Array, cotangent: Array) -> None:
    """The gradient in A of ``sum(cotangent * gram(A))``."""
    width, n = band.shape
    out[:] = 0.0
    for k in range(width):
        for below in range(width - k):
            for j in range(n - below):
                out[below, j + below] += cotangent[k, j] * band[below + k, j + below]
            for j in range(n - below):
                out[below + k, j + below] += cotangent[k, j] * band[below, j + below]


@jit
def root(out: Array, band: Array, _: Array) -> None:
    """The lower L with L' L = K, from the lower band of K: Cholesky's method from the last row."""
    width, n = band.shape
    for j in range(n - 1, -1, -1):
        for k in range(width):
            out[k, j] = band[k, j]
        for below in range(1, min(width, n - j)):
            factor = out[below, j + below]
            if factor != 0:
                for k in range(width - below):
                    out[k, j] -= factor * out[below + k, j + below]
        diagonal = math.sqrt(out[0, j])
        out[0, j] = diagonal
        for k in range(1, width):
            if out[k, j] != 0:
                out[k, j] /= diagonal


@jit
def root_adjoint(out: Array, lower: Array, cotangent: Array) -> None:
    """The gradient in K of ``sum(cotangent * root(K))``, given L = root(K)."""
    width, n = lower.shape
    for k in range(width):
        for j in range(n):
            out[k, j] = cotangent[k, j]
    for j in range(n):
        scale = 1 / lower[0, j]
        for k in range(1, width):
            out[k, j] *= scale
            if lower[k, j] != 0:
                out[0, j] -= out[k, j] * lower[k, j]
        out[0, j] *= scale / 2
        for below in range(1, min(width, n - j)):
            factor = lower[below, j + below]
            for k in range(width - below):
                other = lower[below + k, j + below]
                if other != 0:
                    out[below, j + below] -= out[k, j] * other
                if factor != 0:
                    out[below + k, j + below] -= out[k, j] * factor


@inlined
def _set_row(out: Array, row: int, factor: float, x: Array) -> None:
    if x.shape[1] == 1:
        out[row, 0] = factor * x[row, 0]
    else:
        for column in range(x.shape[1]):
            out[row, column] = factor * x[row, column]


@inlined
def _add_row(out: Array, row: int, factor: float, x: Array, source: int) -> None:
    if factor != 0:
        if x.shape[1] == 1:
            out[row, 0] += factor * x[source, 0]
        else:
            for column in range(x.shape[1]):
                out[row, column] += factor * x[source, column]
