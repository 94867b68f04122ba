"""The linear predictor, which every method and every prediction takes from here."""

from dataclasses import dataclass, replace
from functools import cache, reduce
from operator import mul

import numpy as np
import pytensor.tensor as pt

from bayes_me.backend.evaluate import NumpyFunction, stable_function
from bayes_me.data.regression import Regression
from bayes_me.specification.families import Link
from bayes_me.types import Array, Tensor


def linear_predictor(design: Tensor, coefficients: Tensor, axis: int = -1) -> Tensor:
    """design . coefficients, whose terms run along ``axis``. The other axes broadcast."""
    return pt.sum(design * coefficients, axis=axis)


@dataclass(frozen=True)
class FixedEffects:
    """A regression with its coefficients.

    Attributes
    ----------
    is_linear
        Declares that a row's value is linear in its own true covariates, and free of any other
        row's. Closed forms need that. Without it the general path is taken, which is always exact.
    has_steady_slopes
        Declares that those slopes are also the same for all of a subject's responses.
    """

    regression: Regression
    coefficients: Tensor
    is_linear: bool = False
    has_steady_slopes: bool = False

    def at(self, truth: Tensor) -> Tensor:
        """(rows, states, draws) With the offset, at true continuous values (rows, p, draws)."""
        polynomial, total = self.regression.polynomial, self.regression.offset[:, None, None]
        standard = (truth - polynomial.centre[:, None]) / polynomial.scale[:, None]
        for powers, design in zip(polynomial.powers, self.regression.designs, strict=True):
            covariates = np.repeat(np.arange(len(powers)), powers).tolist()
            factors = [standard[:, None, c] for c in covariates]
            weight = linear_predictor(design, self.coefficients)[:, :, None]
            total = total + reduce(mul, factors, weight)
        return total

    def by_state(self, rows: Array) -> Tensor:
        """(rows, states) Of some rows, if there is no continuous truth."""
        return self.of(self.regression.take(rows)).at(np.empty((len(rows), 0, 1)))[:, :, 0]

    def of(self, regression: Regression) -> "FixedEffects":
        """The same for other rows."""
        return replace(self, regression=regression)


@cache
def mean_and_slope(link: Link) -> NumpyFunction:
    """The inverse link and its derivative, from a vector of predictors."""
    mean = link.mean(predictor := pt.dvector()) + 0
    return stable_function([predictor], [mean, pt.grad(mean.sum(), predictor)])
