"""The design of the formula, at any true values of the error-prone covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from bayes_me.data.categorical import Readings, at_codes, filled_codes, state_of, state_table
from bayes_me.data.categories import encode
from bayes_me.data.design import Design, build_design, require_full_rank
from bayes_me.data.measurements import Measurements
from bayes_me.data.outcome import Outcome
from bayes_me.data.panel import Panel
from bayes_me.exceptions import DataError, SpecificationError, listing
from bayes_me.limits import MAX_STATES, check_design
from bayes_me.specification.formula import Terms
from bayes_me.types import Array

MAX_DEGREE = 3


@dataclass(frozen=True)
class Polynomial:
    """The monomials prod_c ((x_c - centre_c) / scale_c) ** powers[k, c] of the named columns.

    ``powers`` is (monomials, covariates), and the constant comes first.
    """

    names: tuple[str, ...]
    powers: Array
    centre: Array
    scale: Array

    @property
    def is_linear(self) -> bool:
        return bool(self.powers.sum(axis=1).max() <= 1)

    def coefficients(self, design: Design, frame: pd.DataFrame) -> Array:
        """(monomials, rows, columns) The design of these rows is their sum with the monomials."""
        if not self.names:
            return design.at(frame)[None]

        def design_at(standard: Array) -> Array:
            return design.at(_with_values(frame, self.names, self.centre + self.scale * standard))

        powers = _powers(len(self.names), self.powers.sum(axis=1).max())
        places = [powers.tolist().index(row) for row in self.powers.tolist()]
        return _interpolate(design_at, powers)[places]


def find_polynomial(
    design: Design, frame: pd.DataFrame, names: Sequence[str]
) -> tuple[Polynomial, Array]:
    """With its coefficients, from the design at chosen values of the named columns."""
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


def _fitted(
    design: Design, frame: pd.DataFrame, names: Sequence[str]
) -> tuple[Polynomial, Array] | None:
    recorded = frame[list(names)].to_numpy(dtype=float)
    centre, scale = recorded.mean(axis=0), recorded.std(axis=0)
    if not names:
        return Polynomial((), np.zeros((1, 0), dtype=int), centre, scale), design.values[None]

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
                return Polynomial(tuple(names), powers[used], centre, scale), coefficients[used]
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


@dataclass(frozen=True)
class Regression:
    """For a row in some state, with true continuous values x::

        design = sum over k of  designs[k, row, state] x the polynomial's k-th monomial of x

    Attributes
    ----------
    designs
        (monomials, rows, states, terms) In the user's units. Without error-prone covariates there
        is one monomial and one state.
    offset
        (rows,)
    """

    polynomial: Polynomial
    designs: Array
    offset: Array

    def take(self, rows: Array) -> "Regression":
        return replace(self, designs=self.designs[:, rows], offset=self.offset[rows])

    def in_states(self, states: Array) -> "Regression":
        """With one state a row, which is given."""
        return replace(self, designs=self.designs[:, np.arange(len(states)), states, None])

    def has_steady_slopes(self, outcome: Outcome) -> bool:
        """Whether the slopes in the true covariates are the same for all of a subject's rows."""
        slopes, subject = self.designs[1:, outcome.used], outcome.subject
        first = slopes[:, np.searchsorted(subject, subject)]
        return bool(np.allclose(slopes, first, rtol=1e-11, atol=0))


def designs_by_state(
    design: Design, polynomial: Polynomial, frame: pd.DataFrame, categorical: tuple[Readings, ...]
) -> Array:
    """(monomials, rows, states, columns)"""
    frames = (at_codes(frame, categorical, codes) for codes in state_table(categorical))
    return np.stack([polynomial.coefficients(design, each) for each in frames], axis=2)


def recorded_frame(
    panel: Panel, continuous: tuple[Measurements, ...], categorical: tuple[Readings, ...]
) -> pd.DataFrame:
    """With each error-prone covariate at its best record."""
    frame = panel.frame.assign(**{m.name: m.filled for m in continuous})
    return at_codes(frame, categorical, [filled_codes(panel, c) for c in categorical])


def fitted_regression(
    terms: Terms,
    offset: Terms | None,
    outcome: Outcome,
    continuous: tuple[Measurements, ...],
    categorical: tuple[Readings, ...],
) -> tuple[Design, Regression]:
    """The recorded design of the rows with a response, and a regression that is zero elsewhere."""
    panel, n_states = outcome.panel, prod(c.n_levels for c in categorical)
    if n_states > MAX_STATES:
        raise SpecificationError(
            f"The misclassified covariates have {n_states} combinations of categories, and at most "
            f"{MAX_STATES} are supported. Merge categories."
        )
    frame = recorded_frame(panel, continuous, categorical)[outcome.used]
    design = build_design(terms, frame)
    if not design.names:
        raise SpecificationError(
            f"'{outcome.name} ~ {terms.text}' has no terms. Write '{outcome.name} ~ 1' for a mean."
        )
    polynomial, coefficients = find_polynomial(design, frame, [m.name for m in continuous])
    designs = coefficients[:, :, None]
    if categorical:
        check_design({terms.text: len(design.names)}, panel.n_rows * n_states)
        designs = designs_by_state(design, polynomial, frame, categorical)
        codes = [encode(frame[c.name], c.levels, c.name) for c in categorical]
        _require_rowwise_states(design, designs, state_of(categorical, codes, len(frame)))
    require_full_rank(design.values, design.names, "The formula")
    if outcome.levels:  # the thresholds take the intercept's place
        designs = designs[..., 1:]
    offsets = np.zeros(len(frame)) if offset is None else _offset(offset, frame)
    on_all_rows = outcome.on_all_rows(designs, axis=1), outcome.on_all_rows(offsets)
    return design, Regression(polynomial, *on_all_rows)


def _require_rowwise_states(design: Design, designs: Array, states: Array) -> None:
    differs = ~np.isclose(designs[0, np.arange(len(states)), states], design.values).all(axis=0)
    if differs.any():
        raise SpecificationError(
            f"Term {listing(np.array(design.names)[differs])} uses other rows' "
            "readings, so it cannot be built from a row's true category. Rewrite or remove it."
        )


def _offset(terms: Terms, frame: pd.DataFrame) -> Array:
    design = build_design(terms, frame)
    if len(design.names) != 1:
        raise SpecificationError(
            "offset= takes one numeric column or expression, such as 'np.log(years)', but "
            f"{terms.text!r} gives {listing(design.names) or 'none'}."
        )
    return design.values[:, 0]
