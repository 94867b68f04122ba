"""The response: worked out from the left side of the formula, and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.backend.indexing import as_index
from bayes_me.data.categorical import Readings, read_column
from bayes_me.data.categories import (
    MISSING,
    encode,
    find_levels,
    positive_last,
    require_every_level,
)
from bayes_me.data.evaluation import computed_column
from bayes_me.data.frame import counts, is_text, numbers, rows_where
from bayes_me.data.panel import Panel
from bayes_me.exceptions import DataError, SpecificationError, listing
from bayes_me.specification.expression import Expression
from bayes_me.specification.misclassified import Misclassified
from bayes_me.specification.model import Specification
from bayes_me.types import Array, Tensor

_FOR_TRIALS = "Give the number of successes and the number of trials, and no percentages."


@dataclass(frozen=True)
class Outcome:
    """The responses of a panel.

    Attributes
    ----------
    used
        (rows,) Whether a row has one. The others still carry readings and latent values.
    values, trials
        On the used rows. Categories are positions among their levels.
    event
        The label of a binary success.
    readings
        The records and error rates of an ordinal response, or of a misread binary one. Its values
        are then the reading, or without one the validated truth.
    """

    name: str
    panel: Panel
    used: Array
    values: Array
    trials: Array
    is_discrete: bool
    event: Any = None
    readings: Readings | None = None

    @property
    def rows(self) -> Array:
        return np.flatnonzero(self.used)

    @property
    def subject(self) -> Array:
        """Of each used row."""
        return self.panel.subject[self.used]

    @property
    def levels(self) -> tuple[Any, ...]:
        """Those of an ordinal response."""
        return () if self.readings is None or self.event is not None else self.readings.levels

    @property
    def n_means(self) -> int:
        """A row's mean is one number, or a probability for each category."""
        return len(self.levels) or 1

    def observations(self) -> list[Array]:
        """What the likelihood is of, by response: values, trials, and any validated categories."""
        parts = [self.values, self.trials]
        if self.readings is not None and (self.readings.truth != MISSING).any():
            parts.append(self.readings.truth[self.used])
        return parts

    def fingerprint(self, *, by_subject: bool) -> str:
        """Equal for two models if their likelihoods are of the same responses: subject by subject,
        or else in the order of the user's rows."""
        parts = self.observations()
        if by_subject:
            parts.append(np.unique(self.subject, return_inverse=True)[1])
        else:
            parts = [part[np.argsort(self.panel.positions[self.used])] for part in parts]
        # A density and a probability of the same numbers cannot be compared.
        parts.append(np.array([self.is_discrete]))
        return sha256(np.concatenate(parts).astype(float).tobytes()).hexdigest()

    def on_all_rows(self, values: Array, axis: int = 0) -> Array:
        """Values of the used rows, with zeros on the others."""
        padded = np.insert(values, 0, 0, axis=axis)
        return np.take(padded, np.cumsum(self.used) * self.used, axis=axis)

    def on_used_rows(self, values: Tensor) -> Tensor:
        return values if self.used.all() else values[as_index(self.rows)]


def read_outcome(specification: Specification, panel: Panel, name: str) -> Outcome:
    support, trials = specification.family.support, specification.trials
    error = specification.errors.get(name)
    if support == "ordered":
        return _categorical_outcome(panel, name, error)
    used = panel.frame[name].notna().to_numpy()
    if not used.any():
        raise DataError(f"The response {name!r} is missing in every row that can be used.")
    frame = panel.frame[used]
    column, totals, event = frame[name], np.ones(len(frame)), None
    if support == "binary":
        column = positive_last(column, None if error is None else error.positive)
        values, event = _events(column, specification.family_name)
        if error is not None:
            return _misread_outcome(panel, name, error, event)
    elif trials is not None:
        values, totals = _successes(column, frame[trials])
    elif is_text(column) and column.nunique() == 2:
        raise DataError(
            f"The response {name!r} must hold numbers, but has the two labels "
            f"{listing(column.unique())}. For a binary response, use a GLMM with "
            "family='bernoulli'."
        )
    else:
        values = numbers(column) if support == "real" else counts(column)
    shares = values[totals > 0] / totals[totals > 0]
    if not len(shares) or np.ptp(shares) == 0:
        raise DataError(f"The response {name!r} is constant in the rows that are used.")
    return Outcome(name, panel, used, values, totals, support != "real", event)


def in_stated_order(panel: Panel, name: str, error: Misclassified | None) -> Panel:
    """The panel from which to read a categorical column: with any ``positive=`` as its higher."""
    if error is None or error.positive is None:
        return panel
    column = positive_last(panel.frame[name], error.positive)
    return replace(panel, frame=panel.frame.assign(**{name: column.array}))


def _misread_outcome(panel: Panel, name: str, error: Misclassified, event: Any) -> Outcome:
    frame = panel.frame
    if hasattr(frame[name], "cat"):
        frame = frame.assign(**{name: frame[name].cat.remove_unused_categories().array})
    found = _categorical_outcome(replace(panel, frame=frame), name, error)
    return replace(found, panel=panel, event=event, values=found.values.astype(float))


def _categorical_outcome(panel: Panel, name: str, error: Misclassified | None) -> Outcome:
    readings = read_column(in_stated_order(panel, name, error), name, error, is_response=True)
    require_every_level(name, readings.levels, readings.best)
    used = readings.best != MISSING
    values = np.where(readings.reading != MISSING, readings.reading, readings.truth)[used]
    return Outcome(name, panel, used, values, np.ones(len(values)), True, readings=readings)


def _events(column: pd.Series, family: str) -> tuple[Array, Any]:
    """Zeros and ones, and the label of a one."""
    if column.nunique() > 2:
        _refuse_proportions(column, "n")
        raise DataError(
            f"family={family!r} needs two categories, but {column.name!r} has "
            f"{listing(column.unique())}. Choose another family, or use Ordinal."
        )
    if hasattr(column, "cat"):
        column = column.cat.remove_unused_categories()
    levels = find_levels(column, order_matters="the higher one is the event")
    return encode(column, levels, str(column.name)).astype(float), levels[1]


def _successes(column: pd.Series, trials: pd.Series) -> tuple[Array, Array]:
    _refuse_proportions(column, str(trials.name))
    values, totals = (counts(x, _FOR_TRIALS) for x in (column, trials))
    if (bad := values > totals).any():
        raise DataError(
            f"{column.name!r} exceeds {trials.name!r} in {rows_where(column, bad)}. Give the "
            "number of successes and the number of trials."
        )
    return values, totals


def _refuse_proportions(column: pd.Series, trials: str) -> None:
    if column.dtype == float and column.between(0, 1).all() and (column % 1 > 0).any():
        share, total = (x if x.isidentifier() else f"`{x}`" for x in (str(column.name), trials))
        successes = f"np.round({share} * {total})"
        raise DataError(
            f"{column.name!r} holds proportions, and a binomial response is the number of "
            f"successes. Write {successes} left of ~, with family='binomial' and trials={trials!r}."
        )


def with_response(source: pd.DataFrame, response: Expression) -> pd.DataFrame:
    """The columns, and the response under its own name. It is missing where any of its own is."""
    if response.is_column and response.text in source:
        return source
    if response.text in source:
        raise SpecificationError(
            f"The column {response.text!r} has the response's name. Rename it."
        )
    return source.assign(**{response.text: computed_column(source, response, "response").array})


def refuse_errors_within(response: Expression, errors: Mapping[str, Any]) -> None:
    """The response is worked out once, from the readings."""
    for name in set(response.columns) & set(errors) - {response.text}:
        raise SpecificationError(
            f"The response {response.text!r} cannot be built from the true value of {name!r}. "
            "Compute the response in the data, and describe any error on that scale."
        )
    if not response.is_column and getattr(errors.get(response.text), "positive", None) is not None:
        raise SpecificationError(
            f"positive= names a category of a column, but the response {response.text!r} is "
            "computed. Write the column itself left of ~, or leave positive= out."
        )
