"""The random effects of a model, from their parameters."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayes_me.data.grouping import Grouping
from bayes_me.data.prepared import Prepared
from bayes_me.data.regression import is_steady
from bayes_me.data.serial import AutoregressiveDesign, SerialDesign
from bayes_me.layers.cholesky import SerialEffects
from bayes_me.layers.effects import OWN, Effects, GroupEffects, SubjectEffects, no_effects
from bayes_me.layers.linear import dense_root
from bayes_me.model.covariates import truth_root
from bayes_me.model.names import correlation_names, variance_names
from bayes_me.model.values import Values
from bayes_me.types import Array, Tensor


def effects_root(grouping: Grouping, values: Values) -> Tensor:
    """(effects, effects) A root of their covariance."""

    def from_reported() -> Tensor:
        correlations = {pair: values[name] for pair, name in correlation_names(grouping).items()}
        return dense_root(values.take(variance_names(grouping)), correlations, grouping.size)

    return values.form(("root of the effects of", grouping.name), from_reported)


def _as_a_subjects(
    data: Prepared, grouping: Grouping, place: int, values: Values
) -> SubjectEffects:
    columns, root = grouping.columns, effects_root(grouping, values)
    reads_truth = data.regression.reads_truth(columns)
    return SubjectEffects(columns, np.full(len(columns), place), root, reads_truth=reads_truth)


def normal_effects(data: Prepared, values: Values) -> Effects:
    """Those of the subjects."""
    of_subject = None
    if (grouping := data.random.of_subject) is not None:
        of_subject = _as_a_subjects(data, grouping, OWN, values)
        steady = is_steady(data.regression.random[:, :, grouping.columns], data.outcome)
        of_subject = replace(of_subject, is_steady=steady and not of_subject.reads_truth)
    subject = data.panel.subject
    return Effects(subject, of_subject, serial_effects(data.serial, subject, values))


def serial_effects(
    design: SerialDesign | None, subject: Array, values: Values
) -> SerialEffects | None:
    """For any rows, which ``design`` and ``subject`` describe."""
    if design is None:
        return None
    if isinstance(design, AutoregressiveDesign):
        survival = values.survival("rho", design.spacing)
        return SerialEffects.autoregressive(values["var_serial"], survival, design.gaps, subject)
    garp, innovation = (values.take(block.names) for block in design.blocks)
    log_variance = pt.sum(design.by_row * innovation, axis=1)
    of_visit = subject.repeat(design.missed + 1)
    effects = SerialEffects.of(pt.sum(design.by_lag * garp, axis=2), log_variance, of_visit)
    return effects.marginal(design.seen, of_visit) if design.missed.any() else effects


def group_effects(
    data: Prepared, values: Values, *, on_response: bool = True, on_truth: bool = True
) -> tuple[GroupEffects, ...]:
    """Those of each group beyond the subject. Either part may be left out, with its parameters."""
    found = []
    for place, group in enumerate(data.random.groups):
        own = _as_a_subjects(data, group, place, values) if on_response else no_effects()
        members = np.flatnonzero([on_truth and group.name in m.groups for m in data.continuous])
        root = pt.as_tensor(np.eye(0))
        if size := len(members):
            root = truth_root(data.continuous, group.name, values)[members]
            root = pt.specify_shape(root, (size, size))
        found.append(GroupEffects(group.name, len(group.labels), own, members, root))
    return tuple(found)


def inflation(data: Prepared, values: Values) -> Tensor:
    """About how much larger the coefficients are than if a subject's effects were averaged out.

    It is that of a typical subject, and needs only those effects' parameters.
    """
    if not ((attenuation := data.family.link.attenuation) and data.has_normal_effects):
        return 1.0

    def from_variances() -> Tensor:
        variance = pt.zeros(1)
        if (grouping := data.random.of_subject) is not None:
            variance += pt.sqr(pt.dot(grouping.moments_root, effects_root(grouping, values))).sum()
        if data.serial is not None:
            design, n_visits = data.serial.typical()
            one = np.zeros(n_visits, dtype=int)
            variance += Effects(one, None, serial_effects(design, one, values)).serial_variance()
        return pt.exp(pt.log1p(attenuation * variance).mean() / 2)

    return values.form("inflation", from_variances)
