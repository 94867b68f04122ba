"""The measurement-error layer on its own, for a PyMC model of the user's."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from bayes_me.data.columns.frame import select_columns
from bayes_me.data.columns.origins import compared_columns, note_origins, shared_origins
from bayes_me.data.formulas.history import histories_in, with_histories
from bayes_me.data.panel.label_checks import panel_warnings
from bayes_me.data.panel.row_order import note_row_order, row_order_warnings
from bayes_me.data.panel.rows import build_panel, key_columns
from bayes_me.diagnostics.data.contradictions import category_warnings
from bayes_me.diagnostics.data.error_sizes import size_warnings
from bayes_me.diagnostics.data.missing_codes import missing_code_warnings
from bayes_me.diagnostics.data.positives import has_swapped_accuracies, swap_warning
from bayes_me.diagnostics.data.statements import error_warnings
from bayes_me.display import Displayed, Page
from bayes_me.exceptions import DataError, SpecificationError, emit, listing
from bayes_me.model.description import (
    MISCLASSIFICATION,
    covariate_prior_lines,
    panel_lines,
    sections,
)
from bayes_me.parts.covariates.columns import ErrorColumns
from bayes_me.parts.covariates.continuous.admissible import require_admissible
from bayes_me.parts.covariates.continuous.reading import read_continuous
from bayes_me.parts.covariates.misclassified.reading import read_misclassified
from bayes_me.parts.covariates.statements import covariate_columns
from bayes_me.parts.covariates.together import Covariates
from bayes_me.parts.misclassification.description import rate_lines
from bayes_me.specification.errors import ContinuousError
from bayes_me.specification.formula import parse_terms
from bayes_me.specification.misclassified import Misclassified
from bayes_me.specification.model import as_dict
from bayes_me.types import Tensor


class ErrorLayer(Displayed):
    """True covariates, with their readings and default priors, for your own ``pm.Model``.

    Parameters
    ----------
    data
        A pandas or polars DataFrame with one row for each subject and visit.
    subject, time
        Column names. Without ``time``, the order of a subject's rows stands for it.
    errors
        A `Classical`, `Calibrated`, `Berkson` or `Misclassified` for each covariate with error,
        without ``validation``.
    exposure
        The error-free terms that the true covariates depend on. Name every such term of your
        response model, or their coefficients will be biased.

    Raises
    ------
    DataError
        If a row cannot be used. None is dropped, since the true values must line up with your rows.

    Examples
    --------
    A regression of ``y`` on the truth behind ``w``, ready for ``pm.sample``:

    >>> import pymc as pm
    >>> data = bme.studies.simulate_glmm(50, 3, family="gaussian", seed=1).data
    >>> errors = {"w": bme.Classical(sd=0.8)}
    >>> layer = bme.ErrorLayer(data, subject="id", time="visit", errors=errors, exposure="1 + z")
    >>> with pm.Model() as model:
    ...     truth = layer.true_covariates()["w"]
    ...     b = pm.Normal("b", 0, 5, shape=3)
    ...     mean = b[0] + b[1] * truth + b[2] * data["z"].to_numpy()
    ...     y = pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=data["y"].to_numpy())
    """

    def __init__(
        self,
        data: Any,
        *,
        subject: str,
        errors: Mapping[str, ContinuousError | Misclassified],
        exposure: str,
        time: str | None = None,
    ) -> None:
        self._errors = as_dict(errors, "errors")
        if not self._errors:
            raise SpecificationError("errors= needs at least one covariate.")
        columns = covariate_columns(self._errors, parse_terms(exposure, "exposure="))
        if any(error.validation is not None for error in self._errors.values()):
            raise SpecificationError(
                "ErrorLayer takes no validation=. Give the error's size a prior from that study."
            )
        read = [name for terms in columns.formulas for name in terms.sources]
        source = select_columns(data, [*key_columns(subject, time), *columns.optional(read), *read])
        compared = compared_columns(columns.formulas, self._errors)
        note_origins(shared_origins(source, columns.formulas, compared), source)
        self._panel = build_panel(
            with_histories(source, histories_in(columns.formulas), subject, time),
            subject=subject,
            time=time,
            formulas=columns.formulas,
            may_be_missing=columns.optional(read),
        )
        if self._panel.dropped:
            raise DataError(
                "The true values must line up with your rows, so none can be left out. Remove "
                f"these from the data first. {' '.join(map(str, self._panel.dropped))}"
            )
        self._covariates, notes = self._read(columns)
        continuous = self._covariates.continuous
        records = [self._panel.frame[name] for name in columns.records]
        looking_back = [
            x.name for x in histories_in(columns.formulas) if x.function != "subject_mean"
        ]
        if time is None and (looking_back or self._links_visits):
            note_row_order(source, data, subject)
            notes += row_order_warnings(source, looking_back)
        for warning in (
            *panel_warnings(self._panel, columns.formulas),
            *notes,
            *(x for column in records for x in missing_code_warnings(column, self._panel.subject)),
            *error_warnings(continuous, self._errors, {}),
            *size_warnings(continuous, self._panel.time),
            *self._category_warnings(),
        ):
            emit(warning)

    def _read(self, columns: ErrorColumns) -> tuple[Covariates, list[Warning]]:
        panel, every_row = self._panel, np.ones(self._panel.n_rows, dtype=bool)
        categorical = read_misclassified(panel, every_row, self._errors, columns)
        if unknown := [x.name for x in categorical if x.rates_vary and not x.estimated]:
            raise SpecificationError(
                f"Nothing determines how the rates of {listing(unknown)} depend on formula=. Give "
                "truth= (a validation column)."
            )
        others = {name: x for name, x in self._errors.items() if name not in columns.on_truth}
        continuous, notes = read_continuous(panel, others, columns)
        require_admissible(continuous)
        covariates = Covariates.of(panel, continuous, categorical, Covariates.none(panel).histories)
        return covariates.with_transitions(columns), notes

    @property
    def _links_visits(self) -> bool:
        """Whether a truth depends on the subject's last one, so that the visits' order matters."""
        return bool(self._covariates.survivals) or self._covariates.has_changing_categories

    def _category_warnings(self) -> Iterator[Warning]:
        for readings in self._covariates.categorical:
            yield from category_warnings(
                self._panel, readings, error := self._errors[readings.name]
            )
            if has_swapped_accuracies(readings, error):
                yield swap_warning(readings.name, readings.levels)

    @property
    def categories(self) -> dict[str, tuple[Any, ...]]:
        """The categories of each misclassified covariate, in the order of their codes."""
        return {readings.name: readings.levels for readings in self._covariates.categorical}

    def page(self) -> Page:
        continuous, categorical = self._covariates.continuous, self._covariates.categorical
        parts = {
            "Data": panel_lines(self._panel, {}),
            "Measurement error": chain(*(m.equations() for m in continuous)),
            MISCLASSIFICATION: chain(*map(rate_lines, categorical)),
            "Priors": covariate_prior_lines(self._covariates, categorical, has_controls=False),
        }
        return sections("ErrorLayer", parts)

    def true_covariates(self) -> dict[str, Tensor]:
        """Add the layer to the current ``pm.Model``, and return each truth in the data's row order.

        The model gains the parameters, such as ``error_var`` and ``exposure``, the truths, and the
        readings as observed variables, all named as in ``pymc_model(categories="latent")``.

        Returns
        -------
        dict
            By the names in ``errors``, a tensor with one true value for each row. That of a
            misclassified covariate is a position among its `categories`.

        Examples
        --------
        >>> import pymc as pm
        >>> data = bme.studies.simulate_glmm(50, 3, seed=1).data
        >>> errors = {"w": bme.Classical(sd=0.8)}
        >>> layer = bme.ErrorLayer(data, subject="id", errors=errors, exposure="1 + z")
        >>> with pm.Model():
        ...     truth = layer.true_covariates()
        >>> list(truth)
        ['w']
        """
        from bayes_me.generative.covariates_alone import add_covariates

        truths = add_covariates(self._covariates)
        return {name: truths[name] for name in self._errors}
