"""Refit a model over a grid of assumptions about its errors."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.api.model import Model
from bayes_me.api.ordinal import Ordinal
from bayes_me.data.columns.categories import find_levels, positive_last
from bayes_me.diagnostics.data.positives import swap_warning
from bayes_me.estimators.table import methods_of
from bayes_me.exceptions import (
    BayesMeWarning,
    ConvergenceWarning,
    DataError,
    SpecificationError,
    emit,
    listing,
    require_choice,
    require_count,
)
from bayes_me.model.description import IN_UNITS, POSITIVES, describe
from bayes_me.model.names import parameter_names
from bayes_me.model.prepare import prepare
from bayes_me.parts.parameters.survival import describe_survival
from bayes_me.parts.responses.table import response_kind
from bayes_me.results.parameters import tails
from bayes_me.specification.errors import SIZES, Classical
from bayes_me.specification.misclassified import (
    ACCURACIES,
    Misclassified,
    accuracy_priors,
    rates_in_order,
)
from bayes_me.specification.polarity import is_reversed
from bayes_me.studies.checkpoint import Checkpoint
from bayes_me.studies.outcome import FAILED, Record, attempt, tabulate
from bayes_me.studies.runner import run_tasks
from bayes_me.studies.sensitivity_result import Sensitivity
from bayes_me.threads import filtered

_CONTINUOUS, _WHOLE_MATRIX = (*SIZES, "correlation", "intercept", "slope"), ("rate", "matrix")
_CATEGORICAL = (*_WHOLE_MATRIX, *ACCURACIES)


def sensitivity(
    model: Model,
    grid: Mapping[str | tuple[str, ...], Mapping[str, Any]],
    method: str = "nuts",
    *,
    seed: int = 0,
    level: float = 0.95,
    null: float = 0.0,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
    **options: Any,
) -> Sensitivity:
    """Show how the estimates depend on what is assumed about the errors.

    Parameters
    ----------
    model
        With or without errors. What it states of a column, other than what varies, is kept. A
        column that it takes as exact gets a `Classical` or a `Misclassified` error.
    grid
        By column, the values to try for each argument, in every combination. Columns in a tuple
        vary together. A continuous column takes ``sd``, ``variance``, ``reliability`` and
        ``correlation``, and if it is `Calibrated` also ``intercept`` and ``slope``. A categorical
        one takes ``matrix``, as a list or a dict by label, or ``rate``: the share of each category
        that is misread. That share is spread as in the model's own matrix, or else evenly. A binary
        one also takes ``sensitivity`` and ``specificity``, whose positive category is the higher,
        unless the model's `Misclassified` has ``positive=``.
    method, seed, **options
        As in ``model.fit``, ``checks=False`` included. Every fit has the same seed.
    level, null
        A conclusion is whether the interval of this coverage lies above ``null``, lies below it,
        or includes it.
    checkpoint
        A file that keeps each finished fit. The same call resumes from it.
    workers, client, progress
        Where the fits run, and whether a progress bar is shown, as in `replicate`.

    Returns
    -------
    Sensitivity
        Its ``table`` has every estimate, and ``changes`` the places where a conclusion changes.

    Warns
    -----
    ConvergenceWarning
        If some assumptions give no usable fit, as when they are more than the data allow.

    Examples
    --------
    What if 5% or 10% of the responses were misread?

    >>> data = bme.studies.simulate_ordinal(300, seed=1).data
    >>> model = bme.Ordinal("S ~ treatment + C(visit)", data, subject="ID", time="visit")
    >>> result = bme.sensitivity(model, {"S": {"rate": [0, 0.05, 0.1]}}, "gee2", workers=1)
    >>> result.table.query("parameter == 'treatment'").iloc[:, :4].round(2)
        rate[S]  parameter  estimate    se
    2      0.00  treatment     -0.63  0.16
    8      0.05  treatment     -0.68  0.17
    14     0.10  treatment     -0.75  0.19
    """
    if not isinstance(model, Model):
        raise SpecificationError("sensitivity takes a model. For that of a fit, pass fit.model.")
    require_choice("method", method, methods_of(model.prepared))
    require_count("seed", seed, 0)
    tails(level)
    axes = _axes(model, grid)
    points = list(product(*(axis.values for axis in axes)))
    keys = [{a.name: label for a, (label, _) in zip(axes, point, strict=True)} for point in points]
    errors = [_errors(model, axes, [value for _, value in point]) for point in points]
    for warning in _swap_warnings(model, axes):
        emit(warning)
    settings = {"kind": "sensitivity", "method": method, "seed": int(seed), "level": level}
    settings |= {"options": repr(options), "grid": repr(errors), "model": _fingerprint(model)}
    records = run_tasks(
        _Refit(model, errors, method, {"seed": seed, "progress": False, **options}, level),
        len(points),
        Checkpoint(checkpoint, settings),
        label="Fits",
        workers=workers,
        client=client,
        progress=progress,
    )
    if not (fitted := [i for i, record in enumerate(records) if record["status"] != FAILED]):
        raise SpecificationError(f"Every fit failed. The first: {records[0]['messages'][0]}")
    with filtered("ignore", BayesMeWarning):
        # A column that becomes misclassified becomes categorical, which renames its terms.
        varied = model.replace(errors=errors[fitted[0]])
    tables = tabulate(zip(keys, records, strict=True))
    result = Sensitivity(*tables, varied.prepared.terms, level, null)
    if trouble := result.trouble():
        emit(ConvergenceWarning(" ".join(trouble)))
    return result


@dataclass(frozen=True)
class _Axis:
    """One argument that a grid varies. ``values`` has the label and the value of each setting."""

    columns: tuple[str, ...]
    argument: str
    values: list[tuple[Any, Any]]

    @property
    def name(self) -> str:
        return f"{self.argument}[{','.join(self.columns)}]"


@dataclass(frozen=True)
class _Refit:
    model: Model
    errors: Sequence[Mapping[str, Any]]
    method: str
    options: Mapping[str, Any]
    level: float

    def __call__(self, index: int) -> Record:
        def analysis() -> Any:
            model = self.model.replace(errors=self.errors[index])
            stated = {*self.model.fixed, *self.model.priors} & set(self.model.prepared.terms)
            if lost := sorted(stated - set(parameter_names(model.prepared))):
                raise SpecificationError(
                    f"A misclassified column is categorical, so {listing(lost)} in fixed= or "
                    "priors= has another name. Give the model a Misclassified for that column, "
                    "and state the value under its new name."
                )
            return model.fit(self.method, **self.options)

        return attempt(analysis, self.level)


def _axes(model: Model, grid: Any) -> list[_Axis]:
    example = "{'w': {'sd': [0, 0.5, 1]}} or {'S': {'rate': [0, 0.05, 0.1]}}"
    if not (
        isinstance(grid, Mapping)
        and grid
        and all(isinstance(x, Mapping) and x for x in grid.values())
    ):
        raise SpecificationError(f"grid takes values by column and argument, as in {example}.")
    data, axes = model.prepared, []
    is_categorical = response_kind(data.specification).takes_misclassification
    allowed = [*[data.response.name] * is_categorical, *data.design.terms.sources]
    for key, arguments in grid.items():
        columns = key if isinstance(key, tuple) else (key,)
        for column in columns:
            require_choice("column to vary", column, allowed)
        for argument, values in arguments.items():
            for column in columns:
                require_choice(
                    f"argument to vary for {column!r}", argument, _arguments(model, column)
                )
            axes.append(_Axis(columns, argument, _labelled(argument, values)))
    varied = [
        (column, "size" if axis.argument in SIZES + _WHOLE_MATRIX else axis.argument)
        for axis in axes
        for column in axis.columns
    ]
    varied += {(column, "size") for column, argument in varied if argument in ACCURACIES}
    if mixed := {x for a in axes if a.argument in _CONTINUOUS for x in a.columns} & {
        x for a in axes if a.argument in _CATEGORICAL for x in a.columns
    }:
        raise SpecificationError(
            f"The grid takes {listing(mixed)} as continuous and as categorical."
        )
    if twice := [pair for pair in varied if varied.count(pair) > 1]:
        raise SpecificationError(
            "The grid varies the {1} of the error of {0!r} twice.".format(*twice[0])
        )
    return axes


def _arguments(model: Model, column: str) -> tuple[str, ...]:
    """The arguments that can vary for a column. An exact one may get either kind of error."""
    stated = model.errors.get(column)
    if isinstance(stated, Misclassified) or column == model.prepared.response.name:
        return _CATEGORICAL
    return _CONTINUOUS + _CATEGORICAL * (stated is None)


def _labelled(argument: str, values: Any) -> list[tuple[Any, Any]]:
    if argument == "matrix" and isinstance(values, Mapping) and values:
        return [(str(label), matrix) for label, matrix in values.items()]
    listed = list(values) if hasattr(values, "__iter__") else []
    if argument == "matrix" and listed:
        return [(f"matrix {number}", matrix) for number, matrix in enumerate(listed, 1)]
    if not listed or not all(isinstance(x, Real) for x in listed) or len(set(listed)) < len(listed):
        raise SpecificationError(f"{argument} takes a list of different numbers, not {values!r}.")
    return [(float(value), float(value)) for value in listed]


def _errors(model: Model, axes: Sequence[_Axis], values: Sequence[Any]) -> dict[str, Any]:
    errors = dict(model.errors)
    for axis, value in zip(axes, values, strict=True):
        for column in axis.columns:
            if axis.argument in _CATEGORICAL:
                errors[column] = _misread(model, column, errors.get(column), axis.argument, value)
                continue
            error = errors.get(column, Classical())
            require_choice(f"argument of {type(error).__name__}", axis.argument, list(vars(error)))
            cleared = [name for name in SIZES if axis.argument in SIZES and name in vars(error)]
            errors[column] = replace(error, **dict.fromkeys(cleared) | {axis.argument: value})
    return errors


def _misread(
    model: Model, column: str, stated: Misclassified | None, argument: str, value: Any
) -> Misclassified:
    if stated is not None and stated.truth is not None:
        raise SpecificationError(
            f"The rates of {column!r} are informed by {stated.truth!r}, so they are not an "
            "assumption. To vary them all the same, leave out truth=."
        )
    if stated is not None and (stated.formula or accuracy_priors(stated)):
        raise SpecificationError(
            f"The rates of {column!r} have a formula= or priors, which a grid would replace. To "
            "vary them, state the error with numbers, or leave it out."
        )
    order = "the higher one counts as positive" if argument in ACCURACIES else None
    positive = None if stated is None else stated.positive
    values = positive_last(model.prepared.panel.frame[column], positive)
    levels = find_levels(values, order_matters=order)
    matrix, weight = (None, None) if stated is None else rates_in_order(stated, column, levels)
    rates: Any
    if argument == "rate":
        eye, most = np.eye(len(levels)), 1 - 1 / len(levels)
        if not 0 <= value < most:
            raise SpecificationError(
                f"A rate for {column!r} must be from 0 to below {most:.3g}, at which a reading of "
                f"its {len(levels)} categories says nothing. {value!r} is not."
            )
        wrong = (1 - eye) * (1 if matrix is None else matrix)
        wrong = np.where(wrong.any(axis=1, keepdims=True), wrong, 1 - eye)
        rates = (1 - value) * eye + value * wrong / wrong.sum(axis=1, keepdims=True)
    elif argument in ACCURACIES:
        known = [1, 1] if matrix is None else np.diag(matrix).tolist()
        right: dict[str, Any] = dict(zip(ACCURACIES, known, strict=False))
        rates = rates_in_order(Misclassified(**right | {argument: value}), column, levels)[0]
    else:
        rates = rates_in_order(Misclassified(value, positive=positive), column, levels)[0]
    value = pd.DataFrame(rates, levels, levels)
    kept: dict[str, Any] = (
        {}
        if stated is None
        else {"level": stated.level, "exposure": stated.exposure, "positive": positive}
    )
    return Misclassified(value, concentration=None if weight is None else weight.tolist(), **kept)


def _swap_warnings(model: Model, axes: Sequence[_Axis]) -> Iterator[Warning]:
    """Warnings that a varied sensitivity may be of the wrong category.

    Each fit gets its rates as a labelled matrix, so only here can the order be doubted.
    """
    columns = (column for axis in axes if axis.argument in ACCURACIES for column in axis.columns)
    for column in dict.fromkeys(columns):
        if getattr(model.errors.get(column), "positive", None) is not None:
            continue
        if is_reversed(levels := find_levels(model.prepared.panel.frame[column])):
            warning = swap_warning(column, levels)
            if column not in model.errors:
                start = f"Misclassified(sensitivity=1, specificity=1, positive={levels[0]!r})"
                warning = type(warning)(f"{warning} The model has none yet: give it {start}.")
            yield warning


def _fingerprint(model: Model) -> str:
    """A digest of a model and its data, which older checkpoints share.

    A checkpoint may be older than likelihood=. Its first result shows any change of that.
    """
    if isinstance(model, Ordinal):
        with filtered("ignore", BayesMeWarning):
            model = model.replace(likelihood="joint")
    others = [error.validation for error in model.errors.values() if error.validation is not None]
    tables = (table.astype(str) for table in (model.prepared.source, *others))
    rows = [pd.util.hash_pandas_object(table, index=False).to_numpy() for table in tables]
    # It may also be older than a correction of the designs, whose terms are in the printout.
    data = model.prepared
    with suppress(DataError, SpecificationError), filtered("ignore", BayesMeWarning):
        data = prepare(replace(data.specification, former_rules=True), data.source)
    # Or than two of its sections.
    later = POSITIVES, IN_UNITS
    page = replace(describe(data, ""), title=model.page().title)
    parts = [part for part in page.parts if getattr(part, "heading", None) not in later]
    text = replace(page, parts=parts).text()
    # And older than the prior of a survival over uneven gaps.
    for name, spacing in model.prepared.survivals.items():
        even = replace(spacing, shortest=spacing.typical)
        text = text.replace(describe_survival(name, spacing), describe_survival(name, even))
    return sha256(text.encode() + np.concatenate(rows).tobytes()).hexdigest()
