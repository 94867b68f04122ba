"""The units of a sandwich: subjects, clusters of them, and what to do if there are few."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import csr_array

from bayes_me.data.design import independent_columns
from bayes_me.data.measurements import range_by
from bayes_me.data.prepared import Prepared
from bayes_me.estimators.estimate import Estimate
from bayes_me.exceptions import IdentificationWarning, counted
from bayes_me.integration.marginal import Marginal
from bayes_me.parameters import names_of, of_response
from bayes_me.types import Array

#: With fewer units than this, the sandwich is widened and its intervals are from Student's t.
FEW_UNITS = 50
#: With fewer than this it may be too small even so.
_VERY_FEW = 30
#: Of a difference, on the standardised scale.
_STEP = 1e-5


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
    cluster = data.units.cluster[data.outcome.subject]
    n_units, by_subject = len(np.unique(cluster)), _are_subjects(data)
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
    few = _few_units_warnings(n_units, "subject" if by_subject else "cluster", int(is_free.sum()))
    return replace(
        found, uncertainty=uncertainty, details=details, warnings=(*found.warnings, *few)
    )


def _are_subjects(data: Prepared) -> bool:
    return bool(data.units.cluster.max() + 1 == data.panel.n_subjects)


def _few_units_warnings(n_units: int, unit: str, n_free: int) -> Iterator[Warning]:
    if n_units < max(_VERY_FEW, 2 * n_free):
        yield IdentificationWarning(
            f"Sandwich standard errors from {counted(n_units, unit)} for "
            f"{counted(n_free, 'parameter')} are themselves uncertain, and may be too small. "
            "Prefer a likelihood with a random effect for each, if that can be believed."
        )


def scores_of_levels(
    data: Prepared, marginal: Marginal, point: Array, share: Array | float = 1.0
) -> Array:
    """(any, parameters) Further rows for a sandwich over subjects, where groups are crossed.

    No subjects are independent then, and their scores vary as if the groups' effects were known.
    The variance that those effects add is taken from their model: it is their own part of the
    information, which is a root of these rows. A part that is negative is left out, so for a
    weakly determined variance the sandwich errs on the wide side. ``share`` weighs the components.
    """
    levels = marginal.complete.levels
    if levels is None or not data.units.is_crossed:
        return np.empty((0, len(point)))
    # The effects bend as the parameters move. The subjects' slope in them is held, and so the bend
    # cancels between their part and this one.
    layout, inputs = levels.layout, [*marginal.complete.tuning, *marginal.complete.given]
    values, held = [*marginal.tuning, *marginal.given], pt.dvector()
    (slope,) = marginal.space.function(inputs, [levels.message.score(layout, levels.effects)])(
        point, *values
    )
    weight = np.broadcast_to(share, layout.component.max() + 1)[layout.component]
    part = pt.sum(weight * (levels.logp + held * levels.effects))
    gradient = marginal.space.function([*inputs, held], marginal.space.gradients(part))
    changes = [
        gradient(point - move, *values, slope)[0] - gradient(point + move, *values, slope)[0]
        for move in _STEP * np.eye(len(point))
    ]
    information = np.nan_to_num(np.add(changes, np.transpose(changes))) / (4 * _STEP)
    sizes, directions = np.linalg.eigh(information)
    return (directions * np.sqrt(np.maximum(sizes, 0))).T
