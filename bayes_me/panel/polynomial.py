"""A design matrix as a polynomial in its error-prone covariates, to take true values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from bayes_me._types import Array
from bayes_me.exceptions import DataError, SpecificationError, listing
from bayes_me.panel.design import Design, build_design

MAX_DEGREE = 3


@dataclass(frozen=True)
class Polynomial:
    """design[row] = sum_k coefficients[k, row] prod_c ((x_c - centre_c) / scale_c) ** powers[k, c].

    Attributes
    ----------
    powers
        (monomials, covariates) The constant comes first.
    coefficients
        (monomials, rows, terms)
    """

    powers: Array
    coefficients: Array
    centre: Array
    scale: Array

    @property
    def is_linear(self) -> bool:
        return bool(self.powers.sum(axis=1).max() <= 1)

    def for_new(self, design: Design, frame: pd.DataFrame, names: Sequence[str]) -> "Polynomial":
        """The same monomials, with the coefficients of other rows."""

        def design_at(standard: Array) -> Array:
            return design.for_new(_with_values(frame, names, self.centre + self.scale * standard))

        powers = _powers(len(names), self.powers.sum(axis=1).max()) if names else self.powers
        places = [powers.tolist().index(row) for row in self.powers.tolist()]
        return replace(self, coefficients=_interpolate(design_at, powers)[places])


def expand(design: Design, frame: pd.DataFrame, names: Sequence[str]) -> Polynomial:
    """Find the polynomial by evaluating the design at chosen values of the named columns."""
    if (found := _fitted(design, frame, names)) is not None:
        return found
    uncertain = [term for term in design.terms.each() if set(term.columns) & set(names)]
    refused = [t.text for t in uncertain if _fitted(build_design(t, frame), frame, names) is None]
    raise SpecificationError(
        f"Term {listing(refused)} cannot be built from a row's true value. Error-prone covariates "
        f"may enter through products and powers up to degree {MAX_DEGREE}, such as w:z or I(w**2). "
        "For a transformation such as a logarithm, transform the column in the data and describe "
        "the error on that scale."
    )


def _fitted(design: Design, frame: pd.DataFrame, names: Sequence[str]) -> Polynomial | None:
    recorded = frame[list(names)].to_numpy(dtype=float)
    centre, scale = recorded.mean(axis=0), recorded.std(axis=0)
    if not names:
        return Polynomial(np.zeros((1, 0), dtype=int), design.values[None], centre, scale)

    def design_at(standard: Array) -> Array:
        return design.at(_with_values(frame, names, centre + scale * standard))

    # Values far apart, and different on each row, expose kinks and terms that mix rows.
    scattered = 4 * np.random.default_rng(0).normal(size=recorded.shape)
    try:
        checks = [((recorded - centre) / scale, design.values), (scattered, design_at(scattered))]
        for degree in range(1, MAX_DEGREE + 1):
            powers = _powers(len(names), degree)
            coefficients = _interpolate(design_at, powers)
            if all(
                np.all(
                    np.abs(np.einsum("rk,krt->rt", _monomials(x, powers), coefficients) - expected)
                    <= 1e-9 * np.abs(expected).max(axis=0)
                )
                for x, expected in checks
            ):
                used = coefficients.any(axis=(1, 2)) | ~powers.any(axis=1)
                return Polynomial(powers[used], coefficients[used], centre, scale)
    except (DataError, SpecificationError):  # such as the logarithm of a negative value
        pass
    return None


def _with_values(frame: pd.DataFrame, names: Sequence[str], values: Array) -> pd.DataFrame:
    columns = np.broadcast_to(values, (len(frame), len(names))).T
    return frame.assign(**dict(zip(names, columns, strict=True)))


def _monomials(standard: Array, powers: Array) -> Array:
    return np.prod(standard[:, None, :] ** powers, axis=2)


def _interpolate(design_at: Callable[[Array], Array], powers: Array) -> Array:
    """The powers of a whole degree also serve as points that determine such a polynomial."""
    values = np.array([design_at(point) for point in powers])
    coefficients = np.tensordot(np.linalg.inv(_monomials(powers, powers)), values, 1)
    return np.where(np.abs(coefficients) < 1e-13 * np.abs(values).max(axis=(0, 1)), 0, coefficients)


def _powers(n_covariates: int, degree: int) -> Array:
    powers = np.zeros((1, n_covariates), dtype=int)
    for _ in range(degree):
        raised = [row + unit for row, unit in product(powers, np.eye(n_covariates, dtype=int))]
        powers = np.unique([*powers, *raised], axis=0)
    return powers
