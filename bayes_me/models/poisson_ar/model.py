"""The public class of the count model."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_me.exceptions import SpecificationError, SpecificationWarning
from bayes_me.models.arguments import checks_arguments
from bayes_me.models.base import Method, as_dict, parse_options
from bayes_me.models.errors.checks import require_admissible
from bayes_me.models.errors.statements import ContinuousError
from bayes_me.models.mixed.data import MixedData, prepare
from bayes_me.models.mixed.description import coefficient_prior, describe_mixed, linear_predictor
from bayes_me.models.mixed.model import MixedModel
from bayes_me.models.mixed.outcome import Outcome, read_outcome
from bayes_me.panel.doubts import time_warnings
from bayes_me.parameters import COEFFICIENT_SD, Block
from bayes_me.results.display import Page
from bayes_me.results.fit import Fit
from bayes_me.results.frequentist import FrequentistFit

if TYPE_CHECKING:
    from bayes_me.models.declarations import Declarations
    from bayes_me.models.mixed.stack import Stack
    from bayes_me.models.values import Values

#: Beyond this share of capped transitions, rho is no longer the survival of most of them.
_MATERIAL = 0.05
_SHORTEST_GAP = 0.01


class PoissonAR(MixedModel):
    """A Poisson autoregression by binomial thinning, whose covariates may be measured with error.

    ::

        log mean_it = offset_it + X_it' beta_x + Z_it' beta_z + g_i,      g_i ~ N(0, var_subject)
        y_it = Binomial(y_i,t-1, rho^gap) + Poisson(mean_it - rho^gap mean_i,t-1)

    ``rho`` is the chance that an event survives one unit of ``time``, a day if that holds dates.
    Where the mean falls faster than that allows, the thinning probability is capped.
    ``fit.details["capped_share"]`` is the share of such transitions.

    The methods are ``fit("nuts")``, ``fit("mcem")`` with the options of `GLMM`, and ``fit("gql")``
    with ``tol=1e-8``, ``max_iter=100`` and ``variant``. Its default, ``"consistent"``, removes the
    bias. ``"paper"`` is Oyet's estimator as printed, which removes little of it unless the errors
    are wholly persistent. It is for reproduction only.

    Parameters
    ----------
    formula, data, subject, time, errors, offset, priors, fixed
        As in `GLMM`. A stated error that the readings do not allow is refused by ``fit``.

    Examples
    --------
    >>> model = PoissonAR(
    ...     "y ~ x1 + x2", data, subject="id", time="t",
    ...     errors={"x1": Classical(variance=0.5, correlation=0.25)},
    ... )
    >>> model.fit("gql").summary()
    """

    @checks_arguments
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        subject: str,
        time: str | None = None,
        errors: Mapping[str, ContinuousError] | None = None,
        offset: str | None = None,
        priors: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        errors = as_dict(errors, "errors")
        arrays = prepare(formula, data, subject, time, errors, offset)
        blocks = [
            Block("coefficient", arrays.design.names, "log_rate_ratio", bare=True),
            Block("var_subject", kind="variance"),
        ]
        notes = list(arrays.notes)
        if (gap := arrays.typical_gap) < _SHORTEST_GAP:
            raise SpecificationError(
                f"rho is the survival over one unit of {time!r} (a day, for dates), but visits are "
                f"only {gap:.2g} units apart, so it could underflow. Give the time in smaller "
                "units."
            )
        if arrays.has_repeats:
            blocks.append(Block("rho", kind="probability"))
        else:
            message = "No subject has two counts, so the model is fitted without 'rho'."
            notes.append(SpecificationWarning(message))
        self.__dict__.update(
            formula=formula,
            subject=subject,
            time=time,
            offset=offset,
            _errors=errors,
            _data=arrays,
            _outcome=read_outcome(arrays, "poisson"),
            _response_blocks=tuple(blocks),
        )
        self._finish(priors, fixed, notes)

    def _doubts(self) -> Iterator[Warning]:
        yield from super()._doubts()
        if self.time is not None and "rho" in self._names:
            yield from time_warnings(self._data.source[self.time], spacing_matters=True)

    def _page(self) -> Page:
        return describe_mixed(self, "PoissonAR", self._equations(), self._default_priors())

    def _equations(self) -> Iterator[str]:
        name = self._data.response
        yield f"log mean = {linear_predictor(self)} + u"
        yield "u ~ Normal(0, var_subject), one for each subject"
        if "rho" in self._names:
            yield f"{name} = Binomial(last {name}, rho^gap) + Poisson(mean - rho^gap x last mean)"
        else:
            yield f"{name} ~ Poisson(mean)"

    def _default_priors(self) -> Iterator[str]:
        yield from coefficient_prior(self)
        unstated = set(self._names) - {*self._priors, *self._fixed}
        if "var_subject" in unstated:
            yield f"sqrt(var_subject) ~ HalfNormal({COEFFICIENT_SD})"
        if "rho" in unstated:
            gap = self._data.typical_gap
            yield f"rho{'' if gap == 1 else f'^{gap:g}'} ~ Uniform(0, 1)"

    def _stack(self, declare: "Declarations") -> "Stack":
        from bayes_me.models.poisson_ar.stack import count_stack

        block = self._response_blocks[0]
        return count_stack(self._data, self._outcome, block, "rho" in self._names, declare)

    def _response_at(self, values: "Values", data: MixedData, outcome: Outcome) -> "Stack":
        from bayes_me.models.poisson_ar.stack import count_stack_at

        return count_stack_at(values, data, outcome, self._data.typical_gap)

    def _frequentist_methods(self) -> Mapping[str, Method]:
        return {"gql": self._fit_gql, **super()._frequentist_methods()}

    def _fit_gql(self, options: Mapping[str, Any], seed: int, progress: bool) -> Fit:
        from bayes_me.frequentist.gql.fit import GqlOptions, fit_gql
        from bayes_me.models.poisson_ar.gql import gql_problem
        from bayes_me.models.poisson_ar.validation import without_selection

        settings = parse_options(GqlOptions, "gql", options)
        self._refuse_size_priors("GQL")
        known = {
            m.name for m in self._stated_covariates if (m.variance, m.reliability) != (None, None)
        }
        data, selection = without_selection(self._data, self._outcome.values, known)
        covariates, block = data.covariates, self._response_blocks[0]
        problem, warnings = gql_problem(data, self._outcome, block, self._fixed)
        warnings += selection
        if settings.variant != "paper":
            sizes = zip(covariates, problem.errors, strict=True)
            require_admissible([replace(given, variance=e.variance) for given, e in sizes])
        elif any(given.assigned is not None for given in covariates):
            raise SpecificationError("The paper has no Berkson error. Use the default variant.")
        if settings.variant == "paper" and any(
            np.any(e.fresh * e.variance) for e in problem.errors
        ):
            warnings.append(
                SpecificationWarning(
                    "variant='paper' leaves most of the bias from errors that change between "
                    "visits. It is for reproducing the paper. For an analysis, leave variant= out."
                )
            )
        return FrequentistFit(self, "gql", fit_gql(problem, settings, progress=progress), warnings)

    def _detail_warnings(self, details: Mapping[str, Any]) -> Iterator[Warning]:
        yield from super()._detail_warnings(details)
        if (share := details.get("capped_share", 0)) > _MATERIAL:
            yield SpecificationWarning(
                f"In {share:.0%} of the transitions the mean falls faster than 'rho' allows, so "
                "fewer events survive there than rho says. The coefficients keep their meaning. "
                "Read rho with care, or fit a GLMM with a Cholesky covariance."
            )

    def _fitted_by_time(self, values: Mapping[str, float]) -> pd.DataFrame:
        from bayes_me.models.poisson_ar.gql import fitted_by_time

        return fitted_by_time(
            self._data, self._outcome, self._response_blocks[0], values, self.time
        )
