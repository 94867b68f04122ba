"""Which columns and formulas the stated errors read, and whether the model can take them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_me.data.formulas.history import noisy_histories
from bayes_me.exceptions import SpecificationError, listing, unknown
from bayes_me.parts.covariates.columns import ErrorColumns
from bayes_me.parts.covariates.continuous.cells import size_columns
from bayes_me.parts.covariates.continuous.table import covariate_part
from bayes_me.parts.responses.table import response_kind
from bayes_me.specification.errors import ContinuousError, own_columns
from bayes_me.specification.expression import Expression
from bayes_me.specification.formula import Terms, column_terms, parse_terms, refuse_uncertain
from bayes_me.specification.misclassified import Misclassified
from bayes_me.specification.model import Specification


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
    if noisy and not response_kind(specification).in_glmm:
        raise SpecificationError(
            f"Term {noisy[0].name!r} needs the history of a true covariate, which only a GLMM "
            "builds. Here history terms take error-free columns. Remove the term, or use a GLMM."
        )
    for name in terms.categorical.intersection([*others, *(history.name for history in noisy)]):
        raise SpecificationError(
            f"Term 'C({name})' cannot be built from a continuous true value. For misread "
            "categories, use Misclassified."
        )
    columns = _continuous_columns(others, terms, list(misread), response.columns)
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


def covariate_columns(errors: Mapping[str, Any], exposure: Terms) -> ErrorColumns:
    """What errors of any kind read, apart from a model and its response.

    ``exposure`` has the terms that the true covariates depend on by default.
    """
    _require_kinds(errors)
    misread = {name: x for name, x in errors.items() if isinstance(x, Misclassified)}
    others = {name: x for name, x in errors.items() if name not in misread}
    columns = _continuous_columns(others, exposure, list(misread))
    _add_misclassified(columns, misread, list(others), "", exposure)
    return columns


def _require_kinds(errors: Mapping[str, Any]) -> None:
    for name, error in errors.items():
        if not isinstance(error, ContinuousError | Misclassified):
            raise SpecificationError(
                f"errors[{name!r}] must be a Classical, Calibrated, Berkson or Misclassified, such "
                f"as Classical(sd=0.5), not {type(error).__name__}."
            )


def _require_places(specification: Specification, response: str, terms: Terms) -> None:
    """Refuse any error that is of a kind that its column cannot have."""
    is_categorical = response_kind(specification).takes_misclassification
    _require_kinds(specification.errors)
    for name, error in specification.errors.items():
        if name == response and not (is_categorical and isinstance(error, Misclassified)):
            raise SpecificationError(
                f"{name!r} is the response. The only error that a response takes is Misclassified, "
                "in Ordinal or in a GLMM of a binary family or the cumulative one. Random noise in "
                "a continuous response biases no coefficient, and needs no errors=."
            )
        if name != response and name not in terms.sources:
            allowed = [*[response] * is_categorical, *terms.sources]
            raise SpecificationError(
                f"errors= must name columns of the formula. {unknown('column', name, allowed)}"
            )


def _continuous_columns(
    errors: Mapping[str, ContinuousError],
    terms: Terms,
    misread: Sequence[str] = (),
    response: Sequence[str] = (),
) -> ErrorColumns:
    """The columns and formulas that the continuous errors read.

    ``terms`` supply the default exposure model. It reads neither the ``misread`` covariates nor the
    columns of the ``response`` that are no terms.
    """
    # An assigned value is known exactly, so it may predict the other true covariates.
    read = [name for name, error in errors.items() if not covariate_part(error).scatters_truth]
    columns, of_response = ErrorColumns(), set(response) - set(terms.sources)
    records, noisy = columns.records, [x.name for x in noisy_histories(terms, errors)]
    default = terms.free_of([*read, *noisy, *misread])
    for name, error in errors.items():
        columns.readings[name] = own_columns(name, error)
        records += [error.truth] if error.truth else []
        covariate_part(error).add_columns(name, error, columns, default, of_response)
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


def _add_misclassified(
    columns: ErrorColumns,
    errors: Mapping[str, Misclassified],
    continuous: list[str],
    response: str,
    terms: Terms,
) -> None:
    """Note what the misclassified columns read. ``continuous`` names the other error-prone
    covariates.
    """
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


def without_uncalibrated(
    table: pd.DataFrame, columns: ErrorColumns, errors: Mapping[str, Any]
) -> pd.DataFrame:
    """The table without the records that a blank cell on their row leaves without a meaning.

    That cell is a term of a calibration, an error's size, or the value that a validated truth
    scatters around. It gets a stand-in on a placeholder, and a stand-in must not be read as data.
    """
    table, given = table.copy(), table
    for name, records in columns.readings.items():
        error = errors[name]
        needs = [*columns.bias[name].columns] if name in columns.bias else []
        if isinstance(error, ContinuousError):
            own, records = covariate_part(error).meaning_depends_on(name, error)
            sizes = size_columns(error)
            needs += [*own, *(x for x in sizes if any(x in t.columns for t in columns.formulas))]
        is_unknown = given.filter(items=needs).isna().any(axis=1).to_numpy()
        for column in (column for column in records if column in table):
            table[column] = table[column].mask(is_unknown)
    return table


def arguments_about_visits(error: ContinuousError | Misclassified) -> list[str]:
    """The error's stated arguments that have no meaning without a subject's several visits."""
    found = ["level='subject'"] * (getattr(error, "level", None) == "subject")
    found += ["drift=True"] * bool(getattr(error, "drift", False))
    if not getattr(error, "replicates", None):  # a correlation also links those of one row
        found += ["correlation="] * (getattr(error, "correlation", 0) != 0)
    return found


def refuse_slopes_on_categories(of_effects: Sequence[Terms], errors: Mapping[str, Any]) -> None:
    for name in (name for terms in of_effects for name in terms.sources):
        if isinstance(errors.get(name), Misclassified):
            raise SpecificationError(
                f"No method takes a random slope on the misclassified covariate {name!r}. Take it "
                "out of the brackets."
            )
