"""The design of the formula, at any true values of the error-prone covariates."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd

from bayes_me.data.categorical import Readings, at_codes, filled_codes, state_of, state_table
from bayes_me.data.categories import encode
from bayes_me.data.design import Design, build_design, require_full_rank
from bayes_me.data.history import TrueHistories
from bayes_me.data.measurements import Measurements
from bayes_me.data.outcome import Outcome
from bayes_me.data.panel import Panel
from bayes_me.data.polynomial import Polynomial, find_polynomial
from bayes_me.exceptions import SpecificationError, listing
from bayes_me.limits import MAX_STATES, check_design
from bayes_me.specification.formula import Terms
from bayes_me.types import Array


@dataclass(frozen=True)
class Regression:
    """For a row in some state, with the variables x of the polynomial::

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
    panel: Panel,
    continuous: tuple[Measurements, ...],
    histories: TrueHistories,
    categorical: tuple[Readings, ...],
) -> pd.DataFrame:
    """With each error-prone covariate at its best record."""
    variables = histories.variables(
        np.reshape([m.filled for m in continuous], (-1, panel.n_rows)).T
    )
    names = [*(m.name for m in continuous), *histories.names]
    frame = panel.frame.assign(**dict(zip(names, variables.T, strict=True)))
    return at_codes(frame, categorical, [filled_codes(panel, c) for c in categorical])


def fitted_regression(
    terms: Terms,
    offset: Terms | None,
    outcome: Outcome,
    continuous: tuple[Measurements, ...],
    histories: TrueHistories,
    categorical: tuple[Readings, ...],
) -> tuple[Design, Regression]:
    """The recorded design of the rows with a response, and a regression that is zero elsewhere."""
    panel, n_states = outcome.panel, prod(c.n_levels for c in categorical)
    if n_states > MAX_STATES:
        raise SpecificationError(
            f"The misclassified covariates have {n_states} combinations of categories, and at most "
            f"{MAX_STATES} are supported. Merge categories."
        )
    frame = recorded_frame(panel, continuous, histories, categorical)[outcome.used]
    design = build_design(terms, frame)
    if not design.names:
        raise SpecificationError(
            f"'{outcome.name} ~ {terms.text}' has no terms. Write '{outcome.name} ~ 1' for a mean."
        )
    variables = [*(m.name for m in continuous), *histories.names]
    polynomial, coefficients = find_polynomial(design, frame, variables)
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
