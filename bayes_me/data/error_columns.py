"""Which columns and formulas the stated errors read, and whether the model can take them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayes_me.data.history import noisy_histories
from bayes_me.exceptions import SpecificationError, listing, unknown
from bayes_me.specification.errors import (
    Berkson,
    Calibrated,
    ContinuousError,
    own_columns,
    stated_sizes,
)
from bayes_me.specification.expression import Expression
from bayes_me.specification.formula import Terms, column_terms, parse_terms, refuse_uncertain
from bayes_me.specification.misclassified import Misclassified
from bayes_me.specification.model import Specification
from bayes_me.types import Array


@dataclass(frozen=True)
class ErrorColumns:
    """What ``errors=`` reads from the data.

    Attributes
    ----------
    records, sizes
        Columns of readings or validated values, and of errors' sizes. Gaps are allowed in both.
    exposure, bias
        By column: the terms that its truth depends on, and those that its calibration or its
        misclassification rates do.
    complete
        Other columns, as terms.
    readings
        Each covariate's own columns, without any validated one.
    on_truth
        By misclassified covariate: the continuous ones whose true values its truth depends on.
    differential
        The covariates whose ``bias`` reads the response.
    """

    records: list[str] = field(default_factory=list)
    sizes: list[str] = field(default_factory=list)
    exposure: dict[str, Terms] = field(default_factory=dict)
    bias: dict[str, Terms] = field(default_factory=dict)
    complete: list[Terms] = field(default_factory=list)
    readings: dict[str, list[str]] = field(default_factory=dict)
    on_truth: dict[str, list[str]] = field(default_factory=dict)
    differential: list[str] = field(default_factory=list)

    def optional(self, required: Collection[str]) -> list[str]:
        """The columns in which gaps are allowed, given those that formulas read."""
        return [*self.records, *(name for name in self.sizes if name not in required)]

    def recorded(self, table: pd.DataFrame, errors: Mapping[str, Any]) -> dict[str, Array]:
        """By covariate, the marks of the table's rows that have a reading or a validated value."""
        truths = {
            name: [errors[name].truth] * (errors[name].truth in table) for name in self.readings
        }
        return {
            name: table[[*own, *truths[name]]].notna().any(axis=1).to_numpy()
            for name, own in self.readings.items()
        }

    def without_uncalibrated(self, table: pd.DataFrame, errors: Mapping[str, Any]) -> pd.DataFrame:
        """Without the records that a blank cell on their row leaves without a meaning: a term of
        a calibration, an error's size, or the value that a validated truth scatters around. Such a
        cell gets a stand-in on a placeholder, and a stand-in must not be read as data."""
        table, given = table.copy(), table
        for name, readings in self.readings.items():
            error = errors[name]
            needs = [*self.bias[name].columns] if name in self.bias else []
            if isinstance(error, ContinuousError):
                sizes = [x for x in stated_sizes(error).values() if isinstance(x, str)]
                needs += [x for x in sizes if any(x in terms.columns for terms in self.formulas)]
            if isinstance(error, Berkson):
                needs, readings = [*needs, name], [error.truth] if error.truth else []
            is_unknown = given.filter(items=needs).isna().any(axis=1).to_numpy()
            for column in (column for column in readings if column in table):
                table[column] = table[column].mask(is_unknown)
        return table

    @property
    def formulas(self) -> list[Terms]:
        return [*self.exposure.values(), *self.bias.values(), *self.complete]

    @property
    def free_of_response(self) -> list[Terms]:
        """The formulas that must not read the response."""
        bias = [terms for name, terms in self.bias.items() if name not in self.differential]
        return [*self.exposure.values(), *bias, *self.complete]

    @property
    def covariate_formulas(self) -> list[Terms]:
        """Those that a row without a response needs."""
        read = self.readings.keys() - self.differential
        bias = [terms for name, terms in self.bias.items() if name in read]
        return [*self.exposure.values(), *bias, *self.complete]


def error_columns(specification: Specification, response: Expression, terms: Terms) -> ErrorColumns:
    errors = specification.errors
    _require_places(specification, response.text, terms)
    misread = {name: x for name, x in errors.items() if isinstance(x, Misclassified)}
    others = {name: errors[name] for name in terms.sources if name in errors.keys() - misread}
    noisy = noisy_histories(terms, errors)
    for history in (x for x in noisy if set(x.inner.sources) & set(misread)):
        raise SpecificationError(
            f"Term {history.name!r} needs the history of a misclassified covariate, which no "
            "method builds. Remove it. For a category that never changes, use level='subject'."
        )
    if noisy and specification.family.kind != "independent":
        raise SpecificationError(
            f"Term {noisy[0].name!r} needs the history of a true covariate, which only a GLMM "
            "builds. Here history terms take error-free columns. Remove the term, or use a GLMM."
        )
    for name in terms.categorical.intersection([*others, *(history.name for history in noisy)]):
        raise SpecificationError(
            f"Term 'C({name})' cannot be built from a continuous true value. For misread "
            "categories, use Misclassified."
        )
    columns = continuous_columns(others, terms, list(misread), response.columns)
    _add_misclassified(columns, misread, list(others), response.text, terms)
    for name, bias in columns.bias.items():
        if name != response.text and set(response.columns) <= set(bias.sources):
            columns.differential.append(name)
    if columns.differential and response.text in errors:
        raise SpecificationError(
            f"The error of {listing(columns.differential)} depends on the response, which is "
            "itself misclassified. No method takes both. Take the response out of formula=."
        )
    return columns


def _require_places(specification: Specification, response: str, terms: Terms) -> None:
    """Each error must be of a kind that its column can have."""
    is_categorical = specification.family.support in ("binary", "ordered")
    for name, error in specification.errors.items():
        if not isinstance(error, ContinuousError | Misclassified):
            raise SpecificationError(
                f"errors[{name!r}] must be a Classical, Calibrated, Berkson or Misclassified, such "
                f"as Classical(sd=0.5), not {type(error).__name__}."
            )
        if name == response and not (is_categorical and isinstance(error, Misclassified)):
            raise SpecificationError(
                f"{name!r} is the response. The only error that a response takes is Misclassified, "
                "in Ordinal or in a GLMM of a binary family. Random noise in a continuous response "
                "biases no coefficient, and needs no errors=."
            )
        if name != response and name not in terms.sources:
            allowed = [*[response] * is_categorical, *terms.sources]
            raise SpecificationError(
                f"errors= must name columns of the formula. {unknown('column', name, allowed)}"
            )


def continuous_columns(
    errors: Mapping[str, ContinuousError],
    terms: Terms,
    misread: Sequence[str] = (),
    response: Sequence[str] = (),
) -> ErrorColumns:
    """``terms`` supply the default exposure model. It reads neither the ``misread`` covariates nor
    the columns of the ``response`` that are no terms."""
    for name, error in errors.items():
        if not isinstance(error, ContinuousError):
            raise SpecificationError(
                f"errors[{name!r}] must be a Classical, Calibrated or Berkson, such as "
                f"Classical(sd=0.5), not {type(error).__name__}."
            )
    # An assigned value is known exactly, so it may predict the other true covariates.
    read = [name for name, error in errors.items() if not isinstance(error, Berkson)]
    columns, of_response = ErrorColumns(), set(response) - set(terms.sources)
    records, noisy = columns.records, [x.name for x in noisy_histories(terms, errors)]
    for name, error in errors.items():
        sizes = [value for value in stated_sizes(error).values() if isinstance(value, str)]
        columns.readings[name] = own_columns(name, error)
        records += [error.truth] if error.truth else []
        if isinstance(error, Berkson):
            columns.complete.append(column_terms([name, *sizes]))
            continue
        records += columns.readings[name]
        columns.sizes.extend(sizes)
        text, default = getattr(error, "exposure", None), terms.free_of([*read, *noisy, *misread])
        if isinstance(error, Calibrated):
            columns.bias[name] = _calibration_terms(error)
            # Otherwise a real difference between groups would be taken for a bias.
            default = default.plus(columns.bias[name].without(of_response))
        columns.exposure[name] = parse_terms(text, "exposure=") if text else default
    _refuse_shared(records)
    if clash := [name for name in records if name in terms.sources and name not in read]:
        raise SpecificationError(
            f"Column {clash[0]!r} is a replicate or a validation column, and is also in the "
            "formula. Write the formula with the keys of errors=: their terms stand for the true "
            "values."
        )
    refuse_uncertain(columns.formulas, [*read, *records])
    refuse_uncertain([x for x in columns.formulas if noisy_histories(x, errors)], errors)
    return columns


def _refuse_shared(records: list[str]) -> None:
    if shared := [name for name in records if records.count(name) > 1]:
        raise SpecificationError(f"Column {shared[0]!r} is given as a reading or a truth twice.")


def _calibration_terms(error: Calibrated) -> Terms:
    if error.formula is not None:
        return parse_terms(error.formula, "formula=")
    names = list(error.coefficients or {})
    if coded := [name for name in names if "[T." in name or name.endswith(")")]:
        raise SpecificationError(
            f"coefficients= has {listing(coded)}, which is not a column. Give its term in formula=."
        )
    return parse_terms("1", "formula=").plus(column_terms(names))


def _add_misclassified(
    columns: ErrorColumns,
    errors: Mapping[str, Misclassified],
    continuous: list[str],
    response: str,
    terms: Terms,
) -> None:
    """``continuous`` names the other error-prone covariates."""
    default = parse_terms("1", "exposure=").plus(terms.without([*errors, *continuous]))
    for name, error in errors.items():
        if error.truth in (response, *terms.sources):
            raise SpecificationError(
                f"The validation column {error.truth!r} is also in the formula. Write the formula "
                "with the readings: their terms stand for the true categories."
            )
        if name == response and (error.level != "visit" or error.exposure is not None):
            raise SpecificationError(
                f"level= and exposure= describe a covariate, but {name!r} is the response."
            )
        if error.formula:
            columns.bias[name] = parse_terms(error.formula, "formula=")
            refuse_uncertain([columns.bias[name]], continuous)
        if name == response:
            continue
        columns.readings[name] = [name]
        columns.records.append(name)
        columns.exposure[name], columns.on_truth[name] = default, continuous
        if error.exposure:
            stated = parse_terms(error.exposure, "exposure=")
            columns.exposure[name], columns.on_truth[name] = _truths_apart(stated, continuous)
    columns.records.extend(error.truth for error in errors.values() if error.truth is not None)
    _refuse_shared(columns.records)
    uncertain = [name for name in columns.records if name not in continuous]
    refuse_uncertain(columns.formulas, uncertain)


def _truths_apart(terms: Terms, continuous: list[str]) -> tuple[Terms, list[str]]:
    """The error-free terms of a true category's model, and the true values in it."""
    named = [name for name in continuous if name in terms.sources]
    if not named:
        return terms, []
    rest = terms.without(named)
    if set(terms.parsed) != {*rest.parsed, *column_terms(named).parsed}:
        raise SpecificationError(
            f"In exposure={terms.text!r}, the true value of {listing(named)} may only be a term by "
            "itself. Remove its products and functions."
        )
    return rest, named
