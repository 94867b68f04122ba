"""The design of the formula, at any true values of the error-prone covariates."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd

from bayes_me.data.categorical import Readings, at_codes, filled_codes, state_of, state_table
from bayes_me.data.categories import encode
from bayes_me.data.design import Design, build_design, require_full_rank
from bayes_me.data.grouping import RandomDesign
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
    random
        (monomials, rows, effects) The same for the random terms.
    levels
        (rows, groups beyond the subject) Each row's level, or `NEW`.
    offset
        (rows,)
    """

    polynomial: Polynomial
    designs: Array
    random: Array
    levels: Array
    offset: Array

    def take(self, rows: Array) -> "Regression":
        designs = self.designs[:, rows], self.random[:, rows]
        return Regression(self.polynomial, *designs, self.levels[rows], self.offset[rows])

    def spread(self, outcome: Outcome, levels: Array) -> "Regression":
        """From the rows with a response to all, which have these levels. The rest is zero there."""
        designs = (outcome.on_all_rows(x, axis=1) for x in (self.designs, self.random))
        return Regression(self.polynomial, *designs, levels, outcome.on_all_rows(self.offset))  # type: ignore[call-arg]

    def taken_as_exact(self, fixed: Array, random: Array) -> "Regression":
        """Without a truth, on a (rows, terms) and a (rows, effects) design."""
        constant = Polynomial((), np.zeros((1, 0), dtype=int), np.empty(0), np.empty(0))
        return replace(self, polynomial=constant, designs=fixed[None, :, None], random=random[None])

    def reads_truth(self, columns: Array) -> bool:
        """Whether any of these random effects is a slope on a true covariate."""
        return bool(self.random[1:, :, columns].any())

    def at(self, variables: Array) -> Array:
        """(rows, states, terms) See `Polynomial.monomials`."""
        return np.einsum("rk,krst->rst", self.polynomial.monomials(variables), self.designs)

    def random_at(self, variables: Array) -> Array:
        """(rows, effects) The same for the random terms."""
        return np.einsum("rk,kre->re", self.polynomial.monomials(variables), self.random)

    @property
    def n_states(self) -> int:
        return int(self.designs.shape[2])

    @property
    def has_slopes_by_state(self) -> bool:
        """Whether some term is a product of a continuous truth and a true category."""
        return len(self.designs) > 1 and bool(np.ptp(self.designs[1:], axis=2).any())

    def in_states(self, states: Array) -> "Regression":
        """With one state a row, which is given."""
        return replace(self, designs=self.designs[:, np.arange(len(states)), states, None])

    def has_steady_slopes(self, outcome: Outcome) -> bool:
        """Whether the slopes in the true covariates are the same for all of a subject's rows."""
        return is_steady(self.designs[1:], outcome) and not self.random[1:].any()


def is_steady(designs: Array, outcome: Outcome) -> bool:
    """Whether (any, rows, ...) values are the same for all of a subject's responses."""
    values, subject = designs[:, outcome.used], outcome.subject
    return bool(np.allclose(values, values[:, np.searchsorted(subject, subject)], 1e-11, 0))


def random_designs(random: RandomDesign, polynomial: Polynomial, frame: pd.DataFrame) -> Array:
    """(monomials, rows, effects)"""
    none = np.empty((len(polynomial.powers), len(frame), 0))
    return np.concatenate([none, *(polynomial.coefficients(x, frame) for x in random.designs)], 2)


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
    random: RandomDesign,
    frame: pd.DataFrame,
) -> tuple[Design, Regression]:
    """The recorded design of the rows with a response, and their regression without its levels.

    ``frame`` is their `recorded_frame`.
    """
    panel, n_states = outcome.panel, prod(c.n_levels for c in categorical)
    if n_states > MAX_STATES:
        raise SpecificationError(
            f"The misclassified covariates have {n_states} combinations of categories, and at most "
            f"{MAX_STATES} are supported. Merge categories."
        )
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
        _require_rowwise_states(design, frame, categorical)
    require_full_rank(design.values, design.names, "The formula")
    if outcome.levels:  # the thresholds take the intercept's place
        designs = designs[..., 1:]
    offsets = np.zeros(len(frame)) if offset is None else _offset(offset, frame)
    for each in random.designs:
        if not polynomial.describes(each, frame):
            raise SpecificationError(
                f"The random effects {each.terms.text!r} read a true covariate in a way that the "
                "formula's other terms do not. Add the same term outside the brackets."
            )
    of_random = random_designs(random, polynomial, frame)
    return design, Regression(polynomial, designs, of_random, np.empty((len(frame), 0)), offsets)


def _require_rowwise_states(
    design: Design, frame: pd.DataFrame, categorical: tuple[Readings, ...]
) -> None:
    recorded = [encode(frame[c.name], c.levels, c.name) for c in categorical]
    states = state_of(categorical, recorded, len(frame))
    differs = np.zeros(len(design.names), dtype=bool)
    for state, codes in enumerate(state_table(categorical)):
        is_same = np.isclose(design.at(at_codes(frame, categorical, codes)), design.values)
        differs |= ~is_same[states == state].all(axis=0)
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
