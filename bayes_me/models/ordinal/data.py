"""From the specification of an ordinal model to the arrays that its methods share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from bayes_me._types import Array
from bayes_me.exceptions import SpecificationError, listing, unknown
from bayes_me.models.misclassified import Misclassified
from bayes_me.models.ordinal.readings import read_column, spread_over_subject
from bayes_me.panel.categories import MISSING, decode, require_every_level
from bayes_me.panel.design import Design, Scaling, build_design, require_full_rank
from bayes_me.panel.doubts import panel_warnings
from bayes_me.panel.formula import (
    Terms,
    parse_formula,
    parse_terms,
    refuse_response,
    refuse_uncertain,
)
from bayes_me.panel.frame import plain_column, plain_label, select_columns
from bayes_me.panel.limits import MAX_STATES, check_design
from bayes_me.panel.panel import (
    PAIR_COLUMNS,
    Panel,
    blaming_dropped_rows,
    build_panel,
    key_columns,
    shadowed_columns,
)
from bayes_me.panel.readings import Readings
from bayes_me.panel.response import refuse_errors_within, with_response
from bayes_me.parameters import Block


@dataclass(frozen=True)
class OrdinalData:
    """The checked arrays of an ordinal model.

    Attributes
    ----------
    source
        A private copy of the user's columns.
    covariates
        The misclassified ones, with those that are constant within a subject first.
    design
        (rows, states, terms) In the user's units, without an intercept, at each combination of
        true categories. It is zero on rows without a response.
    exposure
        The terms of each covariate's own model.
    recorded
        The design at the recorded categories, on the rows with a response.
    notes, formulas
        Warnings about the data, and all of the model's formulas.
    """

    source: pd.DataFrame
    panel: Panel
    response: Readings
    covariates: tuple[Readings, ...]
    design: Array
    terms: tuple[str, ...]
    scaling: Scaling
    exposure: tuple[Design, ...]
    recorded: Design
    notes: tuple[Warning, ...]
    formulas: tuple[Terms, ...]

    @property
    def variables(self) -> tuple[Readings, ...]:
        return (self.response, *self.covariates)

    @property
    def n_cuts(self) -> int:
        return self.response.n_levels - 1

    @property
    def has_response(self) -> Array:
        return self.response.best != MISSING

    @property
    def thresholds(self) -> Block:
        labels = tuple(f"{self.response.name}>={level}" for level in self.response.levels[1:])
        return Block("threshold", labels, bare=True)

    @property
    def coefficients(self) -> Block:
        return Block("coefficient", self.terms, "log_odds_ratio", bare=True)

    def starting_values(self, fixed: Mapping[str, float]) -> tuple[Array, Array]:
        """Decreasing logits at the mean of the covariates, and coefficients in the user's units."""
        counts = np.bincount(self.response.best[self.has_response])
        observed = logit(1 - np.cumsum(counts)[:-1] / counts.sum())
        beta = np.array([fixed.get(term, 0.0) for term in self.terms])
        held = [k for k, name in enumerate(self.thresholds.names) if name in fixed][::-1]
        if not held:
            return observed, beta
        values = np.array([fixed[self.thresholds.names[k]] for k in held])
        # A threshold refers to covariates of zero. If that is far from the data, as with a
        # calendar year, the coefficients must bridge the distance.
        centre, scale = self.scaling.centre, self.scaling.scale
        leverage = centre / scale * np.array([term not in fixed for term in self.terms])
        distance = np.mean(observed[held] - values) - centre @ beta
        beta = beta + leverage * distance / (1 + leverage @ leverage) / scale
        shifts = values + centre @ beta - observed[held]
        return observed + np.interp(observed, observed[held], shifts), beta


def state_table(covariates: tuple[Readings, ...]) -> Array:
    """(states, covariates) The true categories that make up each state."""
    return np.array(list(np.ndindex(*(c.n_levels for c in covariates))), dtype=int)


def known_codes(panel: Panel, covariate: Readings) -> Array:
    """(rows,) The best record of a covariate that applies to each row."""
    codes = covariate.best
    if covariate.per_subject:
        return np.where(codes != MISSING, codes, spread_over_subject(panel, codes))
    return codes


def observed_design(design: Array, panel: Panel, covariates: tuple[Readings, ...]) -> Array:
    """(rows, terms) The design at the recorded categories."""
    state = state_of(covariates, [_filled_codes(panel, c) for c in covariates], panel.n_rows)
    return design[np.arange(panel.n_rows), state]


def state_of(covariates: tuple[Readings, ...], codes: Iterable[Array], n_rows: int) -> Array:
    """(rows,) From each covariate's codes."""
    state = np.zeros(n_rows, dtype=int)
    for covariate, code in zip(covariates, codes, strict=True):
        state = state * covariate.n_levels + code
    return state


def design_by_state(
    recorded: Design, frame: pd.DataFrame, covariates: tuple[Readings, ...]
) -> Array:
    """(rows, states, terms)"""
    frames = (_at_codes(frame, covariates, codes) for codes in state_table(covariates))
    return np.stack([recorded.at(each)[:, 1:] for each in frames], axis=1)


def _at_codes(frame: pd.DataFrame, covariates: tuple[Readings, ...], codes: Any) -> pd.DataFrame:
    frame = frame.copy()
    for covariate, code in zip(covariates, codes, strict=True):
        frame[covariate.name] = decode(np.broadcast_to(code, len(frame)), covariate.levels)
    return frame


def _filled_codes(panel: Panel, covariate: Readings) -> Array:
    # The filler only serves scaling and the check of rank. It varies, as a true category could.
    codes = known_codes(panel, covariate)
    return np.where(codes != MISSING, codes, panel.subject % covariate.n_levels)


def readings_as_truth(data: OrdinalData) -> pd.DataFrame:
    """The user's columns for a model without errors, in which the covariates stay categorical."""
    frame = data.source.copy()
    for covariate in data.covariates:
        reading = covariate.reading
        if covariate.per_subject:
            reading = np.where(
                reading != MISSING, reading, spread_over_subject(data.panel, reading)
            )
        # A row that the panel dropped keeps its own reading. It may be of use without errors.
        given = plain_column(frame[covariate.name]).astype(object).map(plain_label)
        codes = pd.Index(covariate.levels, dtype=object).get_indexer(given)
        codes[data.panel.positions] = reading
        frame[covariate.name] = decode(codes, covariate.levels)
    return frame


def prepare(
    formula: str,
    data: Any,
    subject: str,
    time: str | None,
    errors: Mapping[str, Misclassified],
    pair_terms: Terms,
) -> OrdinalData:
    """Check a specification against the data, and build its arrays."""
    left, terms = parse_formula(formula)
    response_name = left.text
    refuse_errors_within(left, errors)
    if not terms.has_intercept:
        raise SpecificationError(
            "The thresholds are an ordinal model's intercepts. Remove the '0 +' or '- 1'."
        )
    _check_errors(errors, response_name, terms)
    truths = [error.truth for error in errors.values() if error.truth is not None]
    records = [name for name in [*errors, *truths] if name != response_name]
    exposure = {
        name: parse_terms(error.exposure, "exposure=") if error.exposure else terms.without(errors)
        for name, error in errors.items()
        if name != response_name
    }
    side_terms = [pair_terms, *exposure.values()]
    side_terms += [parse_terms(e.formula, "formula=") for e in errors.values() if e.formula]
    refuse_uncertain(side_terms, records)
    refuse_response(side_terms, left)

    pair_columns = [name for name in pair_terms.columns if name not in PAIR_COLUMNS]
    read = [name for t in [terms, *side_terms[1:]] for name in t.columns] + pair_columns
    source = select_columns(data, [*key_columns(subject, time), *left.columns, *records, *read])
    panel = build_panel(
        with_response(source, left),
        subject=subject,
        time=time,
        formulas=[terms, *side_terms],
        may_be_missing=[response_name, *records],
    )

    names = [name for name in terms.columns if name in errors]
    names.sort(key=lambda name: errors[name].level != "subject")
    with blaming_dropped_rows(source, panel, truths):
        response = read_column(panel, response_name, errors.get(response_name), is_response=True)
        require_every_level(response_name, response.levels, response.best)
        covariates = tuple(read_column(panel, n, errors[n], is_response=False) for n in names)
    used = response.best != MISSING
    for covariate in covariates:
        require_every_level(covariate.name, covariate.levels, known_codes(panel, covariate)[used])

    design, recorded = _checked_design(terms, panel, covariates, used)
    require_full_rank(recorded.values, recorded.names, "The formula")
    return OrdinalData(
        source=source,
        panel=panel,
        response=response,
        covariates=covariates,
        design=design,
        terms=recorded.names[1:],
        scaling=Scaling.of(recorded.values[:, 1:]),
        exposure=tuple(build_design(exposure[name], panel.frame) for name in names),
        recorded=recorded,
        formulas=(terms, *side_terms),
        notes=(*panel_warnings(panel, [terms, *side_terms]), *shadowed_columns(data, [pair_terms])),
    )


def _check_errors(errors: Mapping[str, Misclassified], response: str, terms: Terms) -> None:
    in_formula = [response, *terms.columns]
    for name, error in errors.items():
        if name not in in_formula:
            raise SpecificationError(
                f"errors= must name columns of the formula. {unknown('column', name, in_formula)}"
            )
        if not isinstance(error, Misclassified):
            raise SpecificationError(
                f"errors[{name!r}] must be a Misclassified, such as Misclassified(matrix=P), not "
                f"{type(error).__name__}."
            )
        if error.truth in in_formula:
            raise SpecificationError(
                f"The validation column {error.truth!r} is also in the formula. Write the formula "
                "with the readings: their terms stand for the true categories."
            )
        if name == response and (error.level != "visit" or error.exposure is not None):
            raise SpecificationError(
                f"level= and exposure= describe a covariate, but {name!r} is the response."
            )


def _checked_design(
    terms: Terms, panel: Panel, covariates: tuple[Readings, ...], used: Array
) -> tuple[Array, Design]:
    n_states = prod(c.n_levels for c in covariates)
    if n_states > MAX_STATES:
        raise SpecificationError(
            f"The misclassified covariates have {n_states} combinations of categories, and at most "
            f"{MAX_STATES} are supported. Merge categories."
        )

    frame, codes = panel.frame[used], [_filled_codes(panel, c)[used] for c in covariates]
    recorded = build_design(terms, _at_codes(frame, covariates, codes))
    check_design({terms.text: len(recorded.names)}, panel.n_rows * n_states)
    design = np.zeros((panel.n_rows, n_states, len(recorded.names) - 1))
    design[used] = design_by_state(recorded, frame, covariates)

    differs = ~np.isclose(observed_design(design, panel, covariates)[used], recorded.values[:, 1:])
    if differs.any():
        raise SpecificationError(
            f"Term {listing(np.array(recorded.names[1:])[differs.any(axis=0)])} uses other rows' "
            "readings, so it cannot be built from a row's true category. Rewrite or remove it."
        )
    return design, recorded
