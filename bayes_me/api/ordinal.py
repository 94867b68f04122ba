"""The ordinal model with misclassification."""

from collections.abc import Mapping
from typing import Any

from bayes_me.api.model import Model
from bayes_me.specification.arguments import checks_arguments
from bayes_me.specification.covariances import Association
from bayes_me.specification.errors import ContinuousError
from bayes_me.specification.misclassified import Misclassified
from bayes_me.specification.model import EACH_ROW, Specification


class Ordinal(Model):
    """A marginal proportional-odds model whose response or covariates may be read with error.

    ::

        logit P(Y_ij >= k) = threshold_k + X_ij' beta_x + Z_ij' beta_z

    Y and X are the truth behind the readings. The coefficients are population-averaged under both
    ``fit("nuts")`` and ``fit("gee2")``. The options of GEE2 are ``tol=1e-8``, ``max_iter=100``,
    ``paths="auto"`` (or ``"exact"``, ``"pairwise"``) and ``validation="auto"`` (or
    ``"by-reading"``, ``"random"``), which says how the validated rows were chosen. With a
    continuous error it adds ``pairs=4`` of fresh errors to each subject's readings. ``se="paper"``
    gives the plain sandwich of R's mgee2, without the adjustment for leverage or Student's t.

    Parameters
    ----------
    formula
        ``"response ~ terms"``, written with the readings. A misclassified covariate is categorical.
    data
        A pandas or polars DataFrame with one row for each subject and visit.
    subject, time
        Column names. Without ``time``, the order of a subject's rows stands for it. Without
        ``subject``, the rows are independent.
    errors
        For each column of the formula that has errors: a `Misclassified`, or for a continuous
        covariate a `Classical`, `Calibrated` or `Berkson`.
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
    likelihood
        How NUTS sums out a misclassified covariate that changes between visits. ``"rowwise"`` mixes
        each row over its own truth, given its subject's readings. ``"joint"`` follows a hidden
        Markov chain. That is more precise if the model is right, but on real data the chain can
        take up the responses' serial correlation, and overstate its slope several times.
    weights, cluster
        For GEE2: a column with each subject's sampling weight, and one whose levels are the
        independent units of the sandwich, in place of the subjects.

    References
    ----------
    Xu, Y., Liu, S. S. and Yi, G. Y. (2021). mgee2: An R package for marginal analysis of
    longitudinal ordinal data with misclassified responses and covariates. *The R Journal*,
    RJ-2021-093.

    Chen, Z., Yi, G. Y. and Wu, C. (2014). Marginal analysis of longitudinal ordinal data with
    misclassification in both response and covariates. *Biometrical Journal*, 56(1), 69-85.

    Examples
    --------
    The response ``S`` is misread at known rates. Those of the covariate ``W`` are estimated from
    the rows on which ``X`` has its true category.

    >>> data = bme.studies.simulate_ordinal(300, seed=1).data
    >>> P = [[0.95, 0.04, 0.01], [0.03, 0.95, 0.02], [0.01, 0.04, 0.95]]
    >>> model = bme.Ordinal(
    ...     "S ~ W + treatment + C(visit)", data, subject="ID", time="visit",
    ...     errors={"S": bme.Misclassified(matrix=P), "W": bme.Misclassified(truth="X")},
    ... )
    >>> table = model.fit("gee2").summary()
    >>> table.loc[["W[T.1]", "W[T.2]", "treatment"], ["estimate", "se"]].round(2)
               estimate    se
    parameter
    W[T.1]         0.83  0.17
    W[T.2]         1.05  0.17
    treatment     -0.64  0.17
    """

    key = "ordinal"
    association: str
    association_formula: str | None
    likelihood: str

    @checks_arguments
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        subject: str | None = None,
        time: str | None = None,
        errors: Mapping[str, ContinuousError | Misclassified] | None = None,
        association: str = "exchangeable",
        association_formula: str | None = None,
        priors: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
        likelihood: str = "rowwise",
        weights: str | None = None,
        cluster: str | None = None,
    ) -> None:
        vars(self).update(
            subject=subject,
            association=association,
            association_formula=association_formula,
            likelihood=likelihood,
        )
        covariance = Association(association, association_formula)
        if subject is None and covariance == Association("exchangeable", None):
            covariance = Association("independence", None)
        stated = (
            formula,
            EACH_ROW if subject is None else subject,
            time,
            "ordinal",
            covariance,
            errors,
            priors,
            fixed,
        )
        options = {"likelihood": likelihood, "weights": weights, "cluster": cluster}
        super().__init__(Specification(*stated, **options), data)  # type: ignore[arg-type]
