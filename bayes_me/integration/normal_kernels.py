"""The standard normal law, for Numba's kernels. Each function fills arrays, in short loops that
are vectorised. The arrays that it fills may be longer than the one that it reads."""

import math

from bayes_me.backend.kernel_op import jit
from bayes_me.backend.vector_math import kernel_exp, kernel_log, kernel_mills_ratio
from bayes_me.types import Array

_ROOT_2PI = math.sqrt(2 * math.pi)


@jit
def normal_tails(x: Array, density: Array, below: Array, above: Array) -> None:
    """The standard normal's density and both its tails at each x, all to full precision."""
    for i in range(len(x)):
        density[i] = kernel_exp(-x[i] * x[i] / 2) / _ROOT_2PI
    for i in range(len(x)):
        above[i] = density[i] * kernel_mills_ratio(abs(x[i]))
    for i in range(len(x)):
        small = above[i]
        below[i], above[i] = (small, 1 - small) if x[i] < 0 else (1 - small, small)


@jit
def logarithms(x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = kernel_log(x[i])


@jit
def lower_quantiles(p: Array, x: Array, density: Array, below: Array, spare: Array) -> None:
    """Each x with Phi(x) = p <= 1/2, and the density there. SciPy's function cannot be cached.

    It takes Abramowitz and Stegun's 26.2.23, and then a Taylor step of the third order.
    """
    logarithms(p, spare)
    for i in range(len(p)):
        t = math.sqrt(-2 * spare[i])
        x[i] = (2.515517 + t * (0.802853 + t * 0.010328)) / (
            1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
        ) - t
    normal_tails(x[: len(p)], density, below, spare)
    for i in range(len(p)):
        step = (p[i] - below[i]) / density[i]
        step *= 1 + step * (x[i] / 2 + step * (2 * x[i] * x[i] + 1) / 6)
        change = -step * (x[i] + step / 2)
        x[i] += step
        density[i] *= 1 + change * (1 + change / 2 * (1 + change / 3))
