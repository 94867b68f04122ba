"""Warnings that the data speak against a specification."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import betainc, ndtr

from bayes_me.data.columns.categories import MISSING, detached_code
from bayes_me.data.columns.clock import read_clock
from bayes_me.data.columns.frame import file_note
from bayes_me.data.formulas.history import histories_in, visit_order
from bayes_me.data.panel.gap_checks import lag_warnings
from bayes_me.data.panel.label_checks import order_warnings, time_warnings
from bayes_me.data.panel.row_order import row_order_warnings
from bayes_me.data.panel.rows import Panel
from bayes_me.diagnostics.data.error_sizes import size_warnings
from bayes_me.diagnostics.data.other_study import coding_warnings
from bayes_me.diagnostics.data.positives import positive_warnings
from bayes_me.diagnostics.data.regressions import depends_on
from bayes_me.diagnostics.data.statements import code_warnings, error_warnings, response_by_row
from bayes_me.exceptions import DataWarning, SpecificationWarning, listing
from bayes_me.model.prepared import Prepared
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.specification.misclassified import Misclassified, is_positional
from bayes_me.types import Array

#: A contradiction is reported if chance would give it this rarely.
_UNLIKELY = 1e-4
#: And if it is at least this large, as a share. Rates are seldom known more closely.
_MATERIAL = 0.02


def specification_warnings(data: Prepared) -> Iterator[Warning]:
    yield from code_warnings(data)
    yield from coding_warnings(data)
    yield from error_warnings(
        data.covariates.continuous, data.specification.errors, response_by_row(data)
    )
    yield from size_warnings(data.with_stated_sizes, data.panel.time)
    for readings in data.categorical_columns:
        error = data.specification.errors.get(readings.name)
        is_ordered = readings is data.response.readings and getattr(error, "positive", None) is None
        yield from category_warnings(data.panel, readings, error, is_ordered=is_ordered)
    yield from positive_warnings(data)
    yield from _schedule_warnings(data)
    yield from _detached_code_warnings(data)


def category_warnings(
    panel: Panel, readings: Readings, error: Misclassified | None, *, is_ordered: bool = False
) -> Iterator[Warning]:
    """Warnings about the order of a column's categories, and about any stated rates."""
    if is_ordered or (error is not None and is_positional(error)):
        yield from order_warnings(panel.frame[readings.name])
    if error is not None:
        yield from rate_warnings(panel, readings)


def _schedule_warnings(data: Prepared) -> Iterator[Warning]:
    """Warnings about the visits' times, for the parts in which their order or spacing matters."""
    time, covariance = data.specification.time, data.effects.covariance
    is_markov = not all(covariate.per_subject for covariate in data.covariates.categorical)
    order_matters, spacing_matters = (
        x or is_markov or bool(data.survivals) for x in covariance.reads_time(time)
    )
    functions = {history.function: history.name for history in histories_in(data.formulas.all)}
    order_matters |= bool(set(functions) - {"subject_mean"})
    if "lag" in functions and time is not None:
        spacing_matters, order = True, visit_order(data.source, data.specification.subject, time)
        yield from lag_warnings(functions["lag"], order, read_clock(data.source[time])[order.index])
    yield from covariance.visit_warnings(data.panel, time)
    if time is not None and order_matters:
        yield from time_warnings(data.source[time], spacing_matters=spacing_matters)
    elif order_matters:
        names = [name for function, name in functions.items() if function != "subject_mean"]
        yield from row_order_warnings(data.source, names)


def _detached_code_warnings(data: Prepared) -> Iterator[Warning]:
    name, levels = data.response.name, data.response.categories
    codes = file_note(data.source, "codes", name) or ()
    codes = list(codes if len(codes) == len(levels) else levels)
    if (code := detached_code(codes)) is not None:
        yield DataWarning(
            f"The response {name!r} has the category {levels[codes.index(code)]!r}, whose code "
            f"{code} stands apart from the others. It is fitted as an end of the scale. If it "
            "means no answer, set it to NaN, or for a file list it in missing=."
        )


def swapped_labels(rates: Array) -> Array | None:
    """The reading that goes best with each true category, if that is not its own."""
    best = linear_sum_assignment(rates, maximize=True)[1]
    return best if rates[np.arange(len(rates)), best].sum() > np.trace(rates) + 1e-9 else None


def rate_warnings(panel: Panel, readings: Readings) -> Iterator[Warning]:
    """A prior's mean is checked for its order alone, since the data may move the rates."""
    name, matrix, rates = readings.name, readings.matrix, readings.rates
    if (best := swapped_labels(rates)) is not None:
        levels = np.array(readings.levels, dtype=object)
        moved = best != np.arange(len(best))
        source = "Its matrix says" if matrix is not None else "Its validated rows say"
        remedy = (
            "Check that the rows (true) and columns (observed) are both in the order "
            f"{listing(levels, 10)}"
            if matrix is not None
            else "Check that the reading and the truth are coded alike"
        )
        yield SpecificationWarning(
            f"The readings of {name!r} are worse than chance. {source} that the true "
            f"{listing(levels[moved])} tend to be read as {listing(levels[best][moved])}, which "
            f"can reverse the signs of the effects. {remedy}."
        )
    elif matrix is not None and readings.are_rates_known:
        for evidence in _contradictions(panel, readings, matrix):
            yield SpecificationWarning(
                f"The data speak against the stated rates of {name!r}. {evidence} Check the "
                "matrix and its order. With too much error stated, the effects are overstated."
            )
            return


def _contradictions(panel: Panel, readings: Readings, matrix: Array) -> Iterator[str]:
    rows = np.flatnonzero(readings.reading != MISSING)
    codes, subject = readings.reading[rows], panel.subject[rows]
    yield from against_validated_rows(panel, readings, matrix)
    # The readings' shares are the true ones times the matrix, and no true share is negative.
    for level, values in zip(readings.levels, np.linalg.inv(matrix)[codes].T, strict=True):
        if _is_below(values, 0, subject):
            yield f"They would make the true share of {level!r} negative ({values.mean():.2f})."

    # Two readings agree most often when both have the same truth, the one that is read best.
    follows = subject[1:] == subject[:-1]
    differ, least = (codes[1:] != codes[:-1])[follows], 1 - (matrix**2).sum(axis=1).max()
    if _is_below(differ.astype(float), least, subject[1:][follows]):
        yield (
            f"Consecutive readings differ in {differ.mean():.1%} of the pairs, and such errors "
            f"alone would make them differ in at least {least:.1%}, unless the errors persist."
        )


def against_validated_rows(panel: Panel, readings: Readings, matrix: Array) -> Iterator[str]:
    """The true categories that validated rows show to be misread more or less often than stated."""
    is_read, validated = readings.reading != MISSING, readings.validated
    marks = list(np.eye(readings.n_levels)[readings.reading[is_read], 1:].T)
    # Rows that were validated because of their readings do not show the rates.
    if not validated.any() or depends_on(validated[is_read], marks, panel.subject[is_read]):
        return
    for code, level in enumerate(readings.levels):
        rows = validated & (readings.truth == code)
        is_right, stated = readings.reading[rows] == code, matrix[code, code]
        if rows.any() and _share_differs(is_right, stated, panel.subject[rows]):
            yield (
                f"A true {level!r} is read rightly in {is_right.mean():.0%} of its validated rows, "
                f"and not {stated:.0%}. To estimate the rates from those rows, give truth= alone."
            )


def _share_differs(marks: Array, stated: float, subject: Array) -> bool:
    """A binomial test, on as many independent rows as the subjects' alike rows are worth."""
    share, centred = marks.mean(), marks - marks.mean()
    worth = float(len(np.unique(subject)))
    if centred.any():
        design_effect = float(np.sum(np.bincount(subject, centred) ** 2) / (centred @ centred))
        worth = len(marks) / max(design_effect, 1)
    if share < stated:
        share, stated = 1 - share, 1 - stated
    at_least = betainc(share * worth, (1 - share) * worth + 1, stated)
    return bool(share - stated > _MATERIAL and at_least < _UNLIKELY)


def _is_below(values: Array, limit: float, subject: Array) -> bool:
    """Whether the mean is clearly below the limit, allowing for a subject's rows being alike."""
    if not len(values) or (shortfall := limit - values.mean()) < _MATERIAL:
        return False
    totals = np.bincount(subject, values - limit)
    return bool(ndtr(-shortfall * len(values) / np.linalg.norm(totals)) < _UNLIKELY)
