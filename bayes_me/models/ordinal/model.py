"""The public class of the ordinal model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayes_me._types import Array
from bayes_me.exceptions import (
    DataWarning,
    SpecificationError,
    SpecificationWarning,
    listing,
    require_choice,
)
from bayes_me.models.arguments import checks_arguments
from bayes_me.models.base import Method, Model, as_dict, check_statements, parse_options
from bayes_me.models.misclassified import Misclassified, is_positional
from bayes_me.models.ordinal.association import STRUCTURES, association_design, no_repeats_warning
from bayes_me.models.ordinal.checks import rate_warnings
from bayes_me.models.ordinal.data import OrdinalData, prepare, readings_as_truth
from bayes_me.models.ordinal.description import describe
from bayes_me.panel.categories import MISSING, detached_code
from bayes_me.panel.doubts import gap_warnings, order_warnings, time_warnings
from bayes_me.panel.formula import Terms, parse_terms
from bayes_me.panel.frame import file_note
from bayes_me.parameters import Block, names_of
from bayes_me.results.display import Page
from bayes_me.results.fit import Fit
from bayes_me.results.frequentist import FrequentistFit
from bayes_me.results.parameters import Parameters
from bayes_me.results.postfit import Observed, PostFit

if TYPE_CHECKING:
    from bayes_me.target import Target

#: A misclassification matrix whose least singular value is below this passes on little.
_POOR_SIGNAL = 0.3


class Ordinal(Model):
    """A marginal proportional-odds model whose response or covariates may be misclassified.

    ::

        logit P(Y_ij >= k) = threshold_k + X_ij' beta_x + Z_ij' beta_z

    Y and X are the true categories. The coefficients are population-averaged under both methods,
    ``fit("nuts")`` and ``fit("gee2")``. The options of GEE2 are ``tol=1e-8``, ``max_iter=100``,
    ``paths="auto"`` (or ``"exact"``, ``"pairwise"``) and ``validation="auto"`` (or
    ``"by-reading"``, ``"random"``), which says how the validated rows were chosen.

    Parameters
    ----------
    formula
        ``"response ~ terms"``, written with the readings. A misclassified covariate is categorical.
    data
        A pandas or polars DataFrame with one row for each subject and visit.
    subject, time
        Column names. Without ``time``, the order of a subject's rows stands for it.
    errors
        A `Misclassified` for each column of the formula that has errors.
    association
        The global odds ratio between two visits: ``"exchangeable"`` (one for all cuts),
        ``"log-linear"`` (one for each pair of cuts), or ``"independence"``.
    association_formula
        Terms of the log odds ratio. They see the later row's columns, ``step`` (how many visits
        apart the two rows are) and ``lag`` (how much time).
    priors
        Distributions such as ``pm.Normal.dist(0, 1)``, in your units, for thresholds, coefficients
        and ``attenuation``. Only NUTS uses them.
    fixed
        Parameters to hold at a value.

    Examples
    --------
    >>> model = Ordinal(
    ...     "S ~ W + treatment", data, subject="ID", time="visit",
    ...     errors={"S": Misclassified(matrix=P), "W": Misclassified(truth="X")},
    ... )
    >>> model.fit("gee2").summary()
    """

    association: str
    association_formula: str | None
    _errors: dict[str, Misclassified]
    _data: OrdinalData
    _pair_terms: Terms
    _association: Block

    @checks_arguments
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        subject: str,
        time: str | None = None,
        errors: Mapping[str, Misclassified] | None = None,
        association: str = "exchangeable",
        association_formula: str | None = None,
        priors: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        require_choice("association", association, STRUCTURES)
        pair_terms = parse_terms(association_formula or "1", "association_formula=")
        if association == "independence" and association_formula is not None:
            raise SpecificationError(
                "association='independence' has no terms. Remove association_formula=, or choose "
                "another association."
            )
        if not len(pair_terms.parsed):
            raise SpecificationError(
                "association_formula= has no term. Use association='independence'."
            )
        errors = as_dict(errors, "errors")
        arrays = prepare(formula, data, subject, time, errors, pair_terms)
        self.__dict__.update(
            formula=formula,
            subject=subject,
            time=time,
            association=association,
            association_formula=association_formula,
            _errors=errors,
            _data=arrays,
            _pair_terms=pair_terms,
            _association=association_design(
                arrays, association, pair_terms, arrays.has_response
            ).block,
        )
        self._finish(priors, fixed, arrays.notes)

    def _page(self) -> Page:
        return describe(self, self._data, self._association)

    def _doubts(self) -> Iterator[Warning]:
        data, pair_columns = self._data, set(self._pair_terms.columns)
        for readings in data.variables:
            error = self._errors.get(readings.name)
            if readings is data.response or (error is not None and is_positional(error)):
                yield from order_warnings(data.panel.frame[readings.name])
            if error is not None:
                yield from rate_warnings(data.panel, readings)
        if "step" in pair_columns:
            yield from gap_warnings(data.panel, self._pair_terms, "association_formula=")
        is_markov = not all(covariate.per_subject for covariate in data.covariates)
        if self.time is not None and (is_markov or pair_columns & {"step", "lag"}):
            yield from time_warnings(data.source[self.time], spacing_matters=True)
        yield from self._detached_code_warnings()

    def _detached_code_warnings(self) -> Iterator[Warning]:
        name, levels = self._data.response.name, self._data.response.levels
        codes = file_note(self._data.source, "codes", name) or ()
        codes = list(codes if len(codes) == len(levels) else levels)
        if (code := detached_code(codes)) is not None:
            yield DataWarning(
                f"The response {name!r} has the category {levels[codes.index(code)]!r}, whose code "
                f"{code} stands apart from the others. It is fitted as an end of the scale. If it "
                "means no answer, set it to NaN, or for a file list it in missing=."
            )

    def _poor_readings(self) -> Iterator[tuple[str, str]]:
        for readings in self._data.variables:
            if np.linalg.svd(readings.rates, compute_uv=False).min() < _POOR_SIGNAL:
                name = readings.name
                yield name, f"With such rates, the readings of {name!r} say little of the truth."

    def _terms_of(self, column: str) -> list[str]:
        data = self._data
        if column == data.response.name:
            return names_of([data.thresholds, data.coefficients])
        shape = len(data.design), *(c.n_levels for c in data.covariates), len(data.terms)
        axis = 1 + [c.name for c in data.covariates].index(column)
        changes = np.ptp(data.design.reshape(shape), axis=axis).reshape(-1, len(data.terms))
        return np.array(data.terms)[changes.any(axis=0)].tolist()

    def naive(self) -> Self:
        """The same model, with the readings taken for the truth and validation columns ignored."""
        return self.replace(data=readings_as_truth(self._data), errors=None)

    @property
    def _names(self) -> list[str]:
        names = names_of([self._data.thresholds, self._data.coefficients, self._association])
        return names + (["attenuation"] if self._association.names else [])

    @property
    def _observed(self) -> Observed:
        """The reading, or without one the validated truth."""
        response, rows = self._data.response, np.flatnonzero(self._data.has_response)
        values = np.where(response.reading != MISSING, response.reading, response.truth)[rows]
        validated = response.truth[rows] if (response.truth != MISSING).any() else ()
        panel = self._data.panel
        return Observed(response.name, panel, rows, values, True, response.levels, validated)

    def _after(self, parameters: Parameters) -> PostFit:
        from bayes_me.models.ordinal.postfit import OrdinalPostFit

        return OrdinalPostFit(self, parameters)

    def _check_statements(self) -> None:
        data = self._data
        check_statements(self._priors, self._fixed, self._names, {"attenuation": (0, 1)})
        if on_association := [name for name in self._association.names if name in self._priors]:
            raise SpecificationError(
                f"Under NUTS, {on_association[0]!r} follows from 'attenuation', so it takes no "
                "prior. Put the prior on 'attenuation': smaller means a stronger association."
            )
        held = [self._fixed[name] for name in data.thresholds.names if name in self._fixed]
        if np.any(np.diff(held) >= 0):
            raise SpecificationError("Fixed thresholds must decrease, as P(Y >= k) does.")

    def _target(self, *, with_latent: bool = False) -> tuple["Target", list[Warning]]:
        from bayes_me.models.ordinal.posterior import ordinal_target

        if with_latent:
            raise SpecificationError(
                "Ordinal sums its latent values out, so there are no draws of them to keep."
            )
        names = self._association.names
        if any(name in self._fixed for name in names) and "attenuation" not in self._fixed:
            raise SpecificationError(
                "Under NUTS the association follows from 'attenuation'. Fix that as well."
            )
        warnings: list[Warning] = []
        if self.association != "independence" and not names:
            warnings.append(no_repeats_warning())
        elif names and names != ("association[Intercept]",):
            warnings.append(
                SpecificationWarning(
                    "NUTS has one random intercept, so its 'association[Intercept]' is an overall "
                    "log odds ratio, and it estimates no other association term. GEE2 does."
                )
            )
        target = ordinal_target(
            self._data, correlated=bool(names), priors=self._priors, fixed=self._fixed
        )
        return target, warnings

    def _posterior_warnings(self, draws: Mapping[str, Array]) -> Sequence[Warning]:
        from bayes_me.models.ordinal.posterior import boundary_warnings

        return list(boundary_warnings(draws))

    def _frequentist_methods(self) -> Mapping[str, Method]:
        return {"gee2": self._fit_gee2}

    def _fit_gee2(self, options: Mapping[str, Any], seed: int, progress: bool) -> Fit:
        from bayes_me.frequentist.gee2.fit import Gee2Options, fit_gee2
        from bayes_me.models.ordinal.gee2 import gee2_problem

        settings = parse_options(Gee2Options, "gee2", options)
        if "attenuation" in self._fixed and not set(self._association.names) & set(self._fixed):
            raise SpecificationError(
                "GEE2 has no 'attenuation'. Fix 'association[Intercept]' as well, or neither."
            )
        problem, warnings = gee2_problem(
            self._data, self.association, self._pair_terms, self._fixed
        )
        if modelled := [name for name, error in self._errors.items() if error.exposure]:
            warnings.append(
                SpecificationWarning(
                    "GEE2 needs no model of the true covariates, so its estimates do not use "
                    f"exposure= of {listing(modelled)}."
                )
            )
        estimate = fit_gee2(problem, settings, progress=progress)
        return FrequentistFit(self, "gee2", estimate, warnings)
