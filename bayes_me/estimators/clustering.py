"""The units of a sandwich: subjects, clusters of them, and what to do if there are few."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from bayes_me.data.design import independent_columns
from bayes_me.data.measurements import range_by
from bayes_me.data.prepared import Prepared
from bayes_me.estimators.estimate import Estimate
from bayes_me.exceptions import IdentificationWarning, counted
from bayes_me.parameters import names_of, of_response
from bayes_me.types import Array

#: With fewer units than this, the sandwich is widened and its intervals are from Student's t.
FEW_UNITS = 50
#: With fewer than this it may be too small even so.
_VERY_FEW = 30


def by_unit(data: Prepared, values: Array) -> Array:
    """The sums of (subjects, parameters) values. Any further rows are units of their own."""
    cluster, n_subjects = data.units.cluster, len(data.units.cluster)
    summing = csr_array((np.ones(n_subjects), (cluster, np.arange(n_subjects))))
    return np.vstack([summing @ values[:n_subjects], values[n_subjects:]])


def with_units(data: Prepared, found: Estimate, *, is_widened: bool, as_printed: bool) -> Estimate:
    """An estimate whose covariance is a sandwich over subjects, with one over its clusters.

    Each coefficient that is the same throughout a unit costs a degree of freedom, as it does in a
    regression of the units' means, and the sandwich is widened by units / those degrees.

    Parameters
    ----------
    is_widened
        Whether each subject's influence allows for its leverage already.
    as_printed
        Leave out the correction for few units, to reproduce a paper.
    """
    cluster = _scarcest_units(data)
    n_units = len(np.unique(cluster))
    by_subject = units_are_subjects(data) and n_units == len(np.unique(data.outcome.subject))
    details, factor = dict(found.details), 1.0
    if not by_subject:
        details["clusters"] = n_units
    if n_units < FEW_UNITS and not as_printed:
        order = np.argsort(cluster, kind="stable")
        design = data.design.values[order]
        is_constant = [not range_by(column, cluster[order]).any() for column in design.T]
        n_between = max(int(independent_columns(design[:, is_constant]).sum()), 1)
        details["degrees_of_freedom"] = freedom = max(n_units - n_between, 1)
        factor = 1.0 if is_widened and by_subject else n_units / freedom
    uncertainty, influence = found.uncertainty, found.influence
    if factor != 1 or not by_subject:
        summed = by_unit(data, influence)
        cov = uncertainty.cov - influence.T @ influence + factor * summed.T @ summed
        uncertainty = replace(uncertainty, cov=cov)
    is_free = np.isin(names_of(found.blocks), of_response(found.blocks)) & influence.any(axis=0)
    few = _few_units_warnings(data, n_units, by_subject, int(is_free.sum()))
    return replace(
        found, uncertainty=uncertainty, details=details, warnings=(*found.warnings, *few)
    )


def _scarcest_units(data: Prepared) -> Array:
    """(rows with a response,) Crossed groups are known no better than their fewest levels allow."""
    candidates = [data.units.cluster[data.outcome.subject]]
    if data.units.is_crossed:
        candidates += list(data.regression.levels[data.outcome.used].T)
    return min(candidates, key=lambda codes: len(np.unique(codes)))


def units_are_subjects(data: Prepared) -> bool:
    return bool(data.units.cluster.max() + 1 == data.panel.n_subjects)


def _few_units_warnings(
    data: Prepared, n_units: int, by_subject: bool, n_free: int
) -> Iterator[Warning]:
    if n_units >= max(_VERY_FEW, 2 * n_free):
        return
    advice = "Prefer a likelihood with a random effect for each, if that can be believed."
    if not by_subject and data.is_rowwise and not data.outcome.levels:
        advice = (
            "A misclassified covariate that changes between visits is taken row by row, which "
            "needs a sandwich under MCEM too. Fit by NUTS with a random effect for each cluster, "
            "or make the clusters a fixed term of the formula, such as C(clinic)."
        )
    units = counted(n_units, "subject" if by_subject else "cluster")
    yield IdentificationWarning(
        f"Sandwich standard errors from {units} for {counted(n_free, 'parameter')} are themselves "
        f"uncertain, and may be too small. {advice}"
    )
