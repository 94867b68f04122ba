"""The sum over survivors in a thinning transition, as a Numba kernel."""

import math

import numpy as np

from bayes_me._types import Array
from bayes_me.backend.kernel_op import Elementwise, jit

#: Below these the terms cannot overflow, and are summed from no survivor up.
_FEW, _MODERATE = 20, 1e8
_NEGLIGIBLE = 1e-17


@jit
def _log_sum(odds: Array, before: Array, after: Array) -> tuple[Array, Array]:
    value, slope = np.empty_like(odds), np.empty_like(odds)
    for row in range(len(odds)):
        a, b = float(before[row]), float(after[row])
        for draw in range(odds.shape[1]):
            x = odds[row, draw]
            if not 0 <= x < np.inf:
                value[row, draw] = slope[row, draw] = np.nan
            elif min(a, b) <= 0 or x == 0:
                value[row, draw], slope[row, draw] = 0.0, a * b
            else:
                value[row, draw], slope[row, draw] = _from_the_mode(x, a, b)
    return value, slope


@jit
def _from_the_mode(x: float, a: float, b: float) -> tuple[float, float]:
    """Term k + 1 is term k times (a - k)(b - k) x / (k + 1), so the terms rise and then fall."""
    most, start, log_start = min(a, b), 0.0, 0.0
    if most > _FEW or x * max(a, b) > _MODERATE:
        middle = a + b + 1 / x
        root = (
            2 * (a * b - 1 / x) / (middle + math.sqrt((a - b) ** 2 + (2 * (a + b) + 4 + 1 / x) / x))
        )
        start = min(max(np.ceil(root), 0.0), most)
        log_start = math.lgamma(a + 1) - math.lgamma(a - start + 1) - math.lgamma(start + 1)
        log_start += math.lgamma(b + 1) - math.lgamma(b - start + 1) + start * math.log(x)
    total, survivors = 1.0, start
    term, k = 1.0, start
    while k < most and term > _NEGLIGIBLE * total:
        term *= (a - k) * (b - k) * x / (k + 1)
        k += 1
        total, survivors = total + term, survivors + k * term
    term, k = 1.0, start
    while k > 0 and term > _NEGLIGIBLE * total:
        term *= k / ((a - k + 1) * (b - k + 1) * x)
        k -= 1
        total, survivors = total + term, survivors + k * term
    return log_start + math.log(total), survivors / (total * x)


#: log sum_k C(before, k) C(after, k) k! odds^k, for odds (transitions, draws). Its cost grows
#: with the root of the counts, as only the terms near the largest are summed.
survivor_sum_kernel = Elementwise("survivor_sum", _log_sum)
