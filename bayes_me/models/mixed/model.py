"""What the models with a `Stack` do alike."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayes_me._types import Array
from bayes_me.backend.runtime import in_double_precision
from bayes_me.exceptions import (
    IdentificationWarning,
    SpecificationError,
    SpecificationWarning,
    listing,
)
from bayes_me.models.base import Method, Model, check_statements, parse_options, piles_at_zero
from bayes_me.models.errors.checks import contradictions, partial_reliability, require_admissible
from bayes_me.models.errors.names import DERIVED, error_blocks, settled
from bayes_me.models.errors.statements import ContinuousError, size_prior
from bayes_me.models.mixed.data import MixedData
from bayes_me.models.mixed.outcome import Outcome
from bayes_me.panel.measurements import Measurements
from bayes_me.parameters import LIMITS, Block, names_of
from bayes_me.results.fit import Fit
from bayes_me.results.frequentist import LikelihoodFit
from bayes_me.results.parameters import Parameters
from bayes_me.results.postfit import Observed, PostFit

if TYPE_CHECKING:
    from bayes_me.models.declarations import Declarations
    from bayes_me.models.mixed.stack import Stack
    from bayes_me.models.values import Values
    from bayes_me.target import Target

#: An excess variance is reported from this size, and from this many standard errors.
_MATERIAL_EXCESS, _SIGNIFICANT = 0.1, 3
#: Below this, the error is the likely reason why a slope is weakly determined.
_POOR_RELIABILITY = 0.4
_LATENT_DIMS = {
    "true_value": ("row", "covariate"),
    "subject_effect": ("subject",),
    "row_effect": ("row",),
}


class MixedModel(Model):
    """A response whose linear predictor holds normal latent values."""

    offset: str | None
    trials: str | None = None
    _errors: dict[str, ContinuousError]
    _data: MixedData
    _outcome: Outcome
    #: The parameters of the response model, as opposed to those of the error layer.
    _response_blocks: tuple[Block, ...]

    def naive(self) -> Self:
        """The same model, with the readings taken for the truth and validation columns ignored.

        Replicates within a visit are averaged.
        """
        return self.replace(data=self._data.readings_as_truth(), errors=None)

    @in_double_precision
    def pymc_model(self) -> Any:
        """A new ``pm.Model``, to inspect, extend or sample yourself.

        Its latent values are plain standard normals. ``fit`` samples the same posterior in
        variables that mix much faster.
        """
        import pymc as pm

        from bayes_me.models.declarations import Declarations

        with pm.Model() as model:
            self._declared(Declarations(self._priors, self._fixed)).observe()
        return model

    @abstractmethod
    def _stack(self, declare: "Declarations") -> "Stack":
        """Declare the response model's parameters in the current ``pm.Model``."""

    @abstractmethod
    def _response_at(self, values: "Values", data: MixedData, outcome: Outcome) -> "Stack":
        """The response model at a fit's parameters, for the fitted rows or for others."""

    def _stack_at(
        self, values: "Values", data: MixedData, outcome: Outcome | None = None
    ) -> "Stack":
        from bayes_me.models.errors.law import law_at

        stack = self._response_at(values, data, outcome or self._outcome)
        return replace(stack, law=law_at(data.covariates, values)) if data.covariates else stack

    def _after(self, parameters: Parameters) -> PostFit:
        from bayes_me.models.mixed.postfit import MixedPostFit

        return MixedPostFit(self, parameters)

    @property
    def _observed(self) -> Observed:
        data, outcome = self._data, self._outcome
        rows, is_discrete = np.flatnonzero(data.used), outcome.family != "gaussian"
        # A density and a probability of the same numbers cannot be compared either.
        others = [*outcome.trials[outcome.trials != 1], is_discrete]
        return Observed(data.response, data.panel, rows, outcome.values, is_discrete, None, others)

    @property
    def _has_effects(self) -> bool:
        return self._is_sequential or "var_subject" in self._names

    @property
    def _is_sequential(self) -> bool:
        """Whether a row's random effect depends on its place among its subject's."""
        return False

    @property
    def _covariance_columns(self) -> list[str]:
        return []

    @property
    def _blocks(self) -> tuple[Block, ...]:
        blocks = (*self._response_blocks, *error_blocks(self._data.covariates))
        return tuple(block for block in blocks if block.names)

    @property
    def _names(self) -> list[str]:
        return names_of(self._blocks)

    @property
    def _open_names(self) -> list[str]:
        closed = names_of(block for block in self._blocks if block.variable in DERIVED)
        closed += settled(self._data.covariates, self._errors)
        return [name for name in self._names if name not in closed]

    @property
    def _stated_covariates(self) -> list[Measurements]:
        """With a fixed ``error_var`` as their stated variance."""
        return [
            replace(given, variance=self._fixed.get(f"error_var[{given.name}]", given.variance))
            for given in self._data.covariates
        ]

    def _doubts(self) -> Iterable[Warning]:
        return contradictions(self._stated_covariates, self._data.panel.time)

    def _poor_readings(self) -> Iterator[tuple[str, str]]:
        for given in self._stated_covariates:
            if (share := partial_reliability(given)) < _POOR_RELIABILITY:
                cause = (
                    f"Beyond what the other terms explain, only {share:.0%} of the variance of the "
                    f"readings of {given.name!r} is the truth's (a reliability of {share:.2g})."
                )
                yield given.name, cause

    def _terms_of(self, column: str) -> list[str]:
        polynomial, names = self._data.polynomial, [m.name for m in self._data.covariates]
        with_it = polynomial.coefficients[polynomial.powers[:, names.index(column)] > 0]
        return np.array(self._data.design.names)[with_it.any(axis=(0, 1))].tolist()

    def _detail_warnings(self, details: Mapping[str, Any]) -> Iterator[Warning]:
        excess = details.get("excess_variance", 0)
        if excess > max(_MATERIAL_EXCESS, _SIGNIFICANT * np.sqrt(2 / self._data.used.sum())):
            yield SpecificationWarning(
                "The counts vary more than Poisson counts would, so the intervals are too narrow, "
                "and an error-prone covariate may take up the excess and be overstated. Fit a GLMM "
                "with family='negative_binomial' or a Cholesky covariance."
            )

    def _check_statements(self) -> None:
        closed = set(self._names) - set(self._open_names)
        if any(name.endswith("|truth]") and value == 0 for name, value in self._fixed.items()):
            raise SpecificationError("With a slope of 0 the reading says nothing about the truth.")
        if refused := [name for name in (*self._priors, *self._fixed) if name in closed]:
            raise SpecificationError(
                f"{listing(refused)} follows from errors= or from other parameters, so it takes no "
                "prior or fixed value. State the error's size in errors=."
            )
        bounds = {name: LIMITS[block.kind] for block in self._blocks for name in block.names}
        may_vanish = [
            name for name in names_of(self._blocks, "variance") if "error_var" not in name
        ]
        check_statements(self._priors, self._fixed, self._names, bounds, [*may_vanish, "rho"])

    def _declared(self, declare: "Declarations") -> "Stack":
        from bayes_me.models.errors.law import declare_law

        require_admissible(self._stated_covariates)
        stack = self._stack(declare)
        if self._data.covariates:
            stack = replace(stack, law=declare_law(self._data.covariates, self._errors, declare))
        declare.report_all(self._blocks)
        return stack

    def _target(
        self, *, with_latent: bool = False, for_maximum: bool = False, closed_form: bool = True
    ) -> tuple["Target", list[Warning]]:
        import pymc as pm

        from bayes_me.models.declarations import Declarations
        from bayes_me.models.mixed.complete import complete_data
        from bayes_me.target import Target

        declare = Declarations({} if for_maximum else self._priors, self._fixed, for_maximum)
        with pm.Model(coords=self._latent_coords() if with_latent else None) as model:
            stack = self._declared(declare)
        complete = complete_data(stack, closed_form=closed_form, with_latent=with_latent)
        target = Target(model, self._blocks, declare.start, watches=declare.watches)
        return replace(target, complete=complete, latent_dims=_LATENT_DIMS), []

    def _latent_coords(self) -> dict[str, list[Any]]:
        """``row`` is the position in the user's data, whose own labels need not be unique."""
        panel, names = self._data.panel, [given.name for given in self._data.covariates]
        return {"row": [*panel.positions], "subject": [*panel.subject_labels], "covariate": names}

    def _posterior_warnings(self, draws: Mapping[str, Array]) -> Sequence[Warning]:
        names = names_of(self._response_blocks, "variance")
        at_zero = [n for n in names if n not in self._fixed and piles_at_zero(draws[n] ** 0.5)]
        message = (
            f"The posterior of {listing(at_zero)} piles up at its lower limit of zero: the data "
            "show no such variation. The other estimates stand, and a model without it would do."
        )
        return [IdentificationWarning(message)] if at_zero else []

    def _frequentist_methods(self) -> Mapping[str, Method]:
        return {"mcem": self._fit_mcem}

    def _refuse_size_priors(self, method: str) -> None:
        if names := [name for name, error in self._errors.items() if size_prior(error)]:
            raise SpecificationError(
                f"{method} takes no priors, but the error of {listing(names)} has one for its "
                "size. Give a number, or fit by NUTS."
            )

    def _fit_mcem(self, options: Mapping[str, Any], seed: int, progress: bool) -> Fit:
        from bayes_me.frequentist.mcem import McemOptions, fit_mcem

        settings = parse_options(McemOptions, "mcem", options)
        self._refuse_size_priors("MCEM")
        target, warnings = self._target(
            with_latent=settings.se == "paper",
            for_maximum=True,
            closed_form=settings.integration == "auto",
        )
        estimate = fit_mcem(target, settings, seed=seed, progress=progress)
        return LikelihoodFit(self, "mcem", estimate, warnings)

    def _likelihood_parts(self) -> tuple[bytes, int]:
        """A fingerprint of the readings, and the number of free response parameters."""
        data = self._data
        records = [x for m in data.covariates for x in (m.readings, m.truth) if (x == x).any()]
        free = [name for name in names_of(self._response_blocks) if name not in self._fixed]
        return b"".join(x[x == x].tobytes() for x in records), len(free)
