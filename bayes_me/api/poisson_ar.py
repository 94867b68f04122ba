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
    formula
        ``"counts ~ terms"``, written as for a `GLMM`. A random term for the subject replaces g. GQL
        takes no other random term than that intercept.
    data
        A pandas or polars DataFrame with one row for each subject and visit.
    subject, time
        Column names. Without ``time``, the order of a subject's rows stands for it. Without
        ``subject``, it is the formula's grouping column if there is just one.
    errors
        A `Classical`, `Calibrated` or `Berkson` for each continuous covariate with error, and a
        `Misclassified` for each categorical one. A stated error that the readings do not allow is
        refused by ``fit``.
    offset
        A column or an expression on the log scale, such as ``"np.log(years)"``.
    priors
        Distributions such as ``pm.Normal.dist(0, 1)``, in your units. Only NUTS uses them.
    fixed
        Parameters to hold at a value, such as ``{"rho": 0.3}``.
    weights, cluster
        A column with each subject's sampling weight, and one whose levels are the independent units
        of a sandwich, as in `GLMM`.
    likelihood
        How NUTS and MCEM sum out a misclassified covariate that changes between visits:
        ``"rowwise"``, or ``"joint"`` for a hidden Markov chain, as in `Ordinal`.

    References
    ----------
    Oyet, A. Nonstationary longitudinal autoregressive mixed model for count data with measurement
    error in covariates: estimation and asymptotics. Accepted for publication in April 2024.

    Examples
    --------
    The true slopes are 0.3 and 0.1.

    >>> data = bme.studies.simulate_counts(300, seed=1).data
    >>> errors = {
    ...     "x1": bme.Classical(variance=0.5, correlation=0.25),
    ...     "x2": bme.Classical(variance=0.2, correlation=0.5),
    ... }
    >>> model = bme.PoissonAR("y ~ 0 + x1 + x2", data, subject="id", time="t", errors=errors)
    >>> model.fit("gql").summary().loc[["x1", "x2"], ["estimate", "se"]].round(2)
               estimate    se
    parameter
    x1             0.25  0.03
    x2             0.10  0.03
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
