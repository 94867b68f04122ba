"""The Poisson autoregression by binomial thinning."""

from collections.abc import Mapping
from typing import Any

from bayes_me.api.model import Model
from bayes_me.specification.arguments import checks_arguments
from bayes_me.specification.covariances import RandomIntercept
from bayes_me.specification.errors import ContinuousError
from bayes_me.specification.misclassified import Misclassified
from bayes_me.specification.model import Specification, subject_column


class PoissonAR(Model):
    """A Poisson autoregression by binomial thinning, whose covariates may be measured with error.

    ::

        log mean_it = offset_it + X_it' beta_x + Z_it' beta_z + g_i,      g_i ~ N(0, var_subject)
        y_it = Binomial(y_i,t-1, rho^gap) + Poisson(mean_it - rho^gap mean_i,t-1)

    ``rho`` is the chance that an event survives one unit of ``time``, a day if that holds dates.
    Where the mean falls faster than that allows, the thinning probability is capped.
    ``fit.details["capped_share"]`` is the share of such transitions.

    The methods are ``fit("nuts")``, ``fit("mcem")`` and ``fit("calibration")`` with the options of
    `GLMM`, and ``fit("gql")`` with ``tol=1e-8``, ``max_iter=100`` and ``variant``. Its default,
    ``"consistent"``, removes the bias. ``"paper"`` is Oyet's estimator as printed, which removes
    little of it unless the errors are wholly persistent. It is for reproduction only.

    Parameters
    ----------
    formula, data, subject, time, errors, offset, priors, fixed, weights, cluster, likelihood
        As in `GLMM`. A stated error that the readings do not allow is refused by ``fit``. A term
        for the subject replaces g. GQL takes no other random term than that intercept.

    Examples
    --------
    >>> model = PoissonAR(
    ...     "y ~ x1 + x2", data, subject="id", time="t",
    ...     errors={"x1": Classical(variance=0.5, correlation=0.25)},
    ... )
    >>> model.fit("gql").summary()
    """

    key = "poisson_ar"
    offset: str | None
    likelihood: str
    trials: None = None

    @checks_arguments
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        subject: str | None = None,
        time: str | None = None,
        errors: Mapping[str, ContinuousError | Misclassified] | None = None,
        offset: str | None = None,
        priors: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        likelihood: str = "rowwise",
    ) -> None:
        vars(self).update(subject=subject, offset=offset, likelihood=likelihood)
        keys = subject_column(subject, formula), time
        stated = formula, *keys, "thinned", RandomIntercept(), errors, priors, fixed, offset
        super().__init__(Specification(*stated, None, likelihood, weights, cluster), data)
