"""Check a specification against the data, and build its arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.data.categorical import Readings, known_codes, read_column
from bayes_me.data.categories import require_every_level
from bayes_me.data.clock import Spacing, survival_unit
from bayes_me.data.continuous import read_measurements
from bayes_me.data.dependence import association_design
from bayes_me.data.design import residual_size
from bayes_me.data.differential import with_held_shifts, without_lone_readings
from bayes_me.data.doubts import alike_warnings, panel_warnings
from bayes_me.data.dropped import blaming_dropped_rows
from bayes_me.data.error_columns import ErrorColumns, error_columns
from bayes_me.data.exposure import exposure_terms, without_records_at_blanks
from bayes_me.data.external import with_absent_records, with_used_columns
from bayes_me.data.frame import LEFT_OUT, select_columns
from bayes_me.data.grouping import random_design, sort_terms
from bayes_me.data.history import (
    TrueHistories,
    histories_in,
    noisy_histories,
    where_defined,
    with_histories,
)
from bayes_me.data.origins import note_model_origins
from bayes_me.data.outcome import (
    Outcome,
    in_stated_order,
    read_outcome,
    refuse_errors_within,
    with_response,
)
from bayes_me.data.pairs import PAIR_COLUMNS, shadowed_columns
from bayes_me.data.panel import Panel, build_panel, key_columns
from bayes_me.data.prepared import Prepared
from bayes_me.data.regression import fitted_regression, recorded_frame
from bayes_me.data.restarted_labels import restart_warnings
from bayes_me.data.row_order import note_row_order
from bayes_me.data.serial import serial_design, users_visit_columns, visit_columns_of
from bayes_me.data.stated_effects import (
    check_random_terms,
    require_subjects,
    subject_effects,
    with_group_intercepts,
)
from bayes_me.data.transitions import TransitionDesign
from bayes_me.data.units import check_size, read_units
from bayes_me.exceptions import SpecificationError
from bayes_me.specification.covariances import (
    Association,
    Cholesky,
    Covariance,
    formulas_of,
)
from bayes_me.specification.errors import ContinuousError
from bayes_me.specification.expression import History
from bayes_me.specification.formula import (
    Terms,
    column_terms,
    effects_of,
    parse_expression,
    parse_formula,
    random_terms_of,
    refuse_response,
    refuse_uncertain,
)
from bayes_me.specification.misclassified import Misclassified
from bayes_me.specification.model import EACH_ROW, Specification
from bayes_me.types import Array


def prepare(specification: Specification, table: Any) -> Prepared:
    # 1. Read the formulas, and find the columns that they need.
    errors, covariance = specification.errors, specification.covariance
    left, terms = parse_formula(specification.formula)
    refuse_errors_within(left, errors)
    if specification.family.support == "ordered" and not terms.has_intercept:
        raise SpecificationError(
            "The thresholds are an ordinal model's intercepts. Remove the '0 +' or '- 1'."
        )
    random_terms = random_terms_of(specification.formula)
    check_random_terms(specification, random_terms, terms, left.columns)
    of_effects = [effects_of(term) for term in random_terms]
    columns = error_columns(specification, left, terms)
    _refuse_slopes_on_categories(of_effects, errors)
    specification = with_used_columns(specification, columns.bias)
    errors, table = specification.errors, with_absent_records(table, errors)
    of_rows, of_pairs = _covariance_formulas(covariance)
    sequence = _sequence_columns(covariance)
    offset = None
    if specification.trials:
        of_rows.append(column_terms([specification.trials]))
    if specification.offset is not None:
        of_rows.append(offset := parse_expression(specification.offset, "offset="))
    refuse_uncertain([*of_rows, *of_pairs], [*columns.readings, *columns.records])
    refuse_uncertain(of_effects, [name for name in columns.records if name not in errors])
    refuse_response([*of_rows, *of_pairs, *of_effects, *columns.free_of_response], left)
    formulas = (terms, *of_effects, *of_rows, *columns.formulas, *of_pairs)
    require_subjects(specification, formulas)

    # 2. Copy those columns, work out the history terms, and sort the usable rows.
    of_visits = visit_columns_of(covariance)
    users_own = users_visit_columns(table, of_visits)
    supplied = [name for name in of_visits if name not in users_own]
    read = [name for each in (terms, *of_effects) for name in each.sources if name not in errors]
    read += [name for each in columns.formulas for name in each.sources]
    of_covariance = [*of_visits, *(name for each in of_rows for name in each.sources)]
    of_covariance += [
        name for each in of_pairs for name in each.sources if name not in PAIR_COLUMNS
    ]
    read += [name for name in of_covariance if name not in supplied]
    labels = [key for term in random_terms for key in term.keys]
    labels += filter(None, [specification.cluster, specification.weights])
    optional = columns.optional(read)
    source = _source(specification, table, [*left.columns, *optional, *read, *labels])
    note_model_origins(source, specification, formulas)
    noisy = noisy_histories(terms, errors)
    exact = [x for x in histories_in(formulas) if not set(x.inner.sources) & set(errors)]
    source = with_histories(source, exact, specification.subject, specification.time)
    source.attrs[LEFT_OUT] = [name for name in users_own if name not in source]
    marked, recorded = _for_true_histories(source, specification, columns, noisy)
    panel = build_panel(
        with_response(marked, left),
        subject=specification.subject,
        time=specification.time,
        formulas=(*formulas, column_terms(of_visits)),
        may_be_missing=[left.text, *optional],
        sequence=[*sequence, *of_visits] if sequence else of_visits or sequence,
        required=labels,
        kept_records=optional if noisy else None,
        response=left.text,
        former_rules=specification.former_rules,
    )

    # 3. Code the response and the error-prone covariates.
    covariates = {name: errors[name] for name in terms.sources if name in errors}
    with blaming_dropped_rows(source, panel, left, columns.records):
        outcome = read_outcome(specification, panel, left.text)
        readable, unread = without_lone_readings(panel, left.text, columns)
        readable = _without_unexplained_categories(readable, covariates, columns)
        categorical = _read_categorical(readable, outcome, covariates, columns)
        others = {name: x for name, x in covariates.items() if isinstance(x, ContinuousError)}
        continuous, notes = read_measurements(readable, others, columns)
        continuous = tuple(
            with_held_shifts(m, panel, columns, specification.fixed) for m in continuous
        )
        notes = [
            *panel_warnings(panel, formulas),
            *unread,
            *notes,
            *shadowed_columns(table, of_pairs),
        ]

        # 4. Find each row's groups, and the effects that the data allow.
        own_terms, grouped = sort_terms(random_terms, specification.subject, source, panel)
        groups = [levels for levels, _ in grouped]
        levels = np.reshape([each.codes for each in groups], (-1, panel.n_rows)).T.astype(int)
        continuous = tuple(with_group_intercepts(given, groups) for given in continuous)
        has_repeats = bool(np.bincount(outcome.subject).max() > 1)
        covariance, own_terms, dropped = subject_effects(specification, own_terms, has_repeats)
        units, doubts = read_units(specification, source, panel, levels)
        notes += [*dropped, *doubts]
        if specification.weights is not None:
            continuous = tuple(replace(m, weight=units.weight[panel.subject]) for m in continuous)
        for key in dict.fromkeys(key for each in groups for key in each.keys):
            notes += alike_warnings(key, source[key].dropna().unique(), "groups")

        # 5. Build the designs.
        counted = np.reshape([recorded[name] for name in others], (-1, len(source))).T[
            panel.positions
        ]
        histories = TrueHistories.of(noisy, list(others), panel.subject, counted)
        frame = recorded_frame(panel, continuous, histories, categorical)[outcome.used]
        random = random_design(own_terms, grouped, panel, frame)
        sizes = [x.size + sum(x.name in m.groups for m in continuous) for x in random.groups]
        check_size(units, panel.subject, levels, sizes)
        design, regression = fitted_regression(
            terms, offset, outcome, continuous, histories, categorical, random, frame
        )
        transitions = None
        if categorical:
            found = exposure_terms({c.name: columns.exposure[c.name] for c in categorical}, panel)
            exposure = [each.design for each in found.values()]
            on_truth = [columns.on_truth[c.name] for c in categorical]
            transitions = TransitionDesign(panel, categorical, exposure, list(others), on_truth)
        association = None
        if isinstance(covariance, Association) and covariance.structure != "independence":
            association = association_design(covariance, outcome, outcome.used)
        serial = serial_design(covariance, panel, supplied, specification)
    prepared = Prepared(
        specification=specification,
        source=source,
        outcome=outcome,
        design=design,
        regression=regression.spread(outcome, levels),
        continuous=continuous,
        histories=histories,
        categorical=categorical,
        covariance=covariance,
        random=random,
        serial=serial,
        association=association,
        transitions=transitions,
        units=units,
        has_repeats=has_repeats,
        spacing=_spacing(specification, outcome),
        predictor_unit=residual_size(design.values, outcome.values - regression.offset)
        if specification.family.is_normal
        else 1.0,
        record_variances=np.ravel(
            [[np.nanvar(m.best) * m.slope**power for m in continuous] for power in (2, 0)]
        ),
        error_columns=columns,
        offset_terms=offset,
        formulas=formulas,
        notes=tuple(notes),
    )
    return replace(prepared, notes=(*prepared.notes, *restart_warnings(prepared)))


def _source(specification: Specification, table: Any, names: Sequence[str]) -> pd.DataFrame:
    """The columns that identify a row, and then these."""
    if specification.has_subjects:
        keys = key_columns(specification.subject, specification.time)
        source = select_columns(table, [*keys, *names])
        if specification.time is None:
            note_row_order(source, table, specification.subject)
        return source
    source = select_columns(table, names)
    source.insert(0, EACH_ROW, np.arange(len(source)))
    return source


def _for_true_histories(
    source: pd.DataFrame,
    specification: Specification,
    columns: ErrorColumns,
    noisy: Sequence[History],
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """The table with a column for each that only says where it has a value, and the marks of
    `ErrorColumns.recorded`."""
    errors = specification.errors
    table = columns.without_uncalibrated(source, errors) if noisy else source
    recorded = columns.recorded(table, errors)
    defined = where_defined(
        table, noisy, recorded, errors, specification.subject, specification.time
    )
    marks = {name: np.where(has_value, 0.0, np.nan) for name, has_value in defined.items()}
    return table.assign(**marks), recorded


def _covariance_formulas(covariance: Covariance) -> tuple[list[Terms], list[Terms]]:
    """Those over rows, and those over pairs of rows."""
    if isinstance(covariance, Cholesky):
        garp, innovation = formulas_of(covariance)
        return [innovation], [garp]
    return [], [covariance.terms] if isinstance(covariance, Association) else []


def _sequence_columns(covariance: Covariance) -> list[str] | None:
    """If each effect is regressed on the ones before, the columns that the regression reads."""
    if not isinstance(covariance, Cholesky):
        return None
    garp, innovation = formulas_of(covariance)
    return [*garp.columns, *innovation.columns] if garp.parsed else None


def _refuse_slopes_on_categories(of_effects: Sequence[Terms], errors: Mapping[str, Any]) -> None:
    for name in (name for terms in of_effects for name in terms.sources):
        if isinstance(errors.get(name), Misclassified):
            raise SpecificationError(
                f"No method takes a random slope on the misclassified covariate {name!r}. Take it "
                "out of the brackets."
            )


def _without_unexplained_categories(
    panel: Panel, errors: Mapping[str, Any], columns: ErrorColumns
) -> Panel:
    for name, error in errors.items():
        if isinstance(error, Misclassified) and error.level != "subject":
            records = [name, *filter(None, [error.truth])]
            panel = without_records_at_blanks(panel, records, columns.exposure[name])
    return panel


def _read_categorical(
    panel: Panel, outcome: Outcome, errors: Mapping[str, Any], columns: ErrorColumns
) -> tuple[Readings, ...]:
    names = [name for name, error in errors.items() if isinstance(error, Misclassified)]
    names.sort(key=lambda name: errors[name].level != "subject")
    found = tuple(
        read_column(
            in_stated_order(panel, name, errors[name]), name, errors[name], is_response=False
        )
        for name in names
    )
    for c in found:
        require_every_level(c.name, c.levels, known_codes(outcome.panel, c)[outcome.used])
    return tuple(replace(c, is_differential=c.name in columns.differential) for c in found)


def _spacing(specification: Specification, outcome: Outcome) -> Spacing:
    visits = outcome.subject, outcome.panel.time[outcome.used]
    is_survival = specification.family.kind == "thinned"
    return survival_unit(*visits, "rho") if is_survival else Spacing.of(*visits)
