"""The measurement-error layer on its own, for a PyMC model of the user's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_me._types import Tensor
from bayes_me.exceptions import DataError, SpecificationError, emit
from bayes_me.models.base import as_dict
from bayes_me.models.description import panel_lines, sections
from bayes_me.models.errors.checks import contradictions, require_admissible
from bayes_me.models.errors.columns import read_measurements
from bayes_me.models.errors.names import error_blocks, error_lines, error_prior_lines
from bayes_me.models.errors.needs import find_needs
from bayes_me.models.errors.statements import ContinuousError
from bayes_me.panel.doubts import panel_warnings
from bayes_me.panel.formula import parse_terms
from bayes_me.panel.frame import select_columns
from bayes_me.panel.panel import build_panel, key_columns
from bayes_me.results.display import Displayed, Page


class ErrorLayer(Displayed):
    """True covariates, with their readings and default priors, for your own ``pm.Model``.

    Parameters
    ----------
    data, subject, time, errors
        As in `GLMM`.
    exposure
        The error-free terms that the true covariates depend on. Name every such term of your
        response model, or their coefficients will be biased.

    Examples
    --------
    >>> layer = ErrorLayer(data, subject="id", errors={"w": Classical(sd=0.8)}, exposure="1 + z")
    >>> with pm.Model():
    ...     truth = layer.true_covariates()["w"]
    ...     pm.Normal("y", pm.Normal("slope") * truth, 1, observed=data["y"])
    """

    def __init__(
        self,
        data: Any,
        *,
        subject: str,
        errors: Mapping[str, ContinuousError],
        exposure: str,
        time: str | None = None,
    ) -> None:
        self._errors = as_dict(errors, "errors")
        if not self._errors:
            raise SpecificationError("errors= needs at least one covariate.")
        needs = find_needs(self._errors, parse_terms(exposure, "exposure="))
        read = [name for terms in needs.formulas for name in terms.columns]
        source = select_columns(data, [*key_columns(subject, time), *needs.optional(read), *read])
        self._panel = build_panel(
            source,
            subject=subject,
            time=time,
            formulas=needs.formulas,
            may_be_missing=needs.optional(read),
        )
        if self._panel.dropped:
            raise DataError(
                "The true values must line up with your rows, so none can be left out. Remove "
                f"these from the data first. {' '.join(map(str, self._panel.dropped))}"
            )
        self._covariates, notes = read_measurements(self._panel, self._errors, needs)
        require_admissible(self._covariates)
        for warning in (
            *panel_warnings(self._panel, needs.formulas),
            *notes,
            *contradictions(self._covariates, self._panel.time),
        ):
            emit(warning)

    def _page(self) -> Page:
        parts = {
            "Data": panel_lines(self._panel, {}),
            "Measurement error": error_lines(self._covariates, self._errors),
            "Priors": error_prior_lines(self._covariates, self._errors),
        }
        return sections("ErrorLayer", parts)

    def true_covariates(self) -> dict[str, Tensor]:
        """Add the layer to the current ``pm.Model``, and return each truth in the data's row order.

        The model gains the readings as observed data, and variables such as ``error_var``,
        ``reliability`` and ``exposure``.
        """
        from bayes_me.models.declarations import Declarations
        from bayes_me.models.errors.law import declare_law, records_of

        declare = Declarations({}, {})
        law = declare_law(self._covariates, self._errors, declare)
        declare.report_all(error_blocks(self._covariates))
        truth = records_of(self._covariates).observe("true_value", law)
        in_order = truth[np.argsort(self._panel.positions)]
        return {m.name: in_order[:, index] for index, m in enumerate(self._covariates)}
