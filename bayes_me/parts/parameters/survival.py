"""Declare a parameter such as ``rho``: the share that outlasts one unit of time.

Its default prior is uniform for the survival over the typical gap, and so does not depend on the
unit of time. If some gaps are far shorter, that would all but rule out a correlation that only
those show. The uniform ``share`` then sets the survival s over the shortest gap instead::

    odds(s) = odds(share) x typical gap / shortest gap

That gives much the same where the typical gap keeps a correlation, and has a heavy tail beyond.
A maximum is always sought in that form, since the likelihood is smooth in it down to zero.
"""

from functools import partial

import numpy as np

from bayes_me.backend.runtime import pm, pt
from bayes_me.data.columns.clock import Spacing
from bayes_me.parts.parameters.declarations import Declarations, unused_name
from bayes_me.parts.parameters.values import SURVIVAL_MARGIN
from bayes_me.types import Tensor

#: The logarithm of the least number that is reported, so that an underflow does not pass for zero.
_LEAST_LOG = -690.0
#: Less than this over the shortest gap is reported as zero. A root would blow it up.
_NEGLIGIBLE = 1e-6
#: A standard error of a share beyond this means that the data say little.
_WIDE = 0.2


def declare_survival(
    declare: Declarations, name: str, spacing: Spacing, *, start: float, cause: str
) -> None:
    """Declare the survival ``name``, unless the user has fixed it or given it a prior.

    ``start`` is a first guess over the typical gap, and ``cause`` says when the data determine it
    weakly.
    """
    values, form = declare.values, f"survival of {name}"
    if declare.is_stated(name):
        values[name] = declare.stated(name, [0.2 ** (1 / spacing.typical)])
        if name not in declare.fixed:
            values.forms[form] = pt.maximum(values.survival(name, spacing), SURVIVAL_MARGIN)
        return
    variable = unused_name("survival_angle" if declare.for_maximum else "survival")
    declare.start[variable] = np.array(np.arcsin(start**0.5) if declare.for_maximum else start)
    share = pt.sqr(pt.sin(pm.Flat(variable))) if declare.for_maximum else pm.Beta(variable, 1, 1)
    declare.check([name], share[None] / _WIDE, f"as when {cause}", np.inf)

    if spacing.ratio == 1:
        survival = share
    elif declare.for_maximum or spacing.is_uneven:
        survival = spacing.ratio * share / (1 + (spacing.ratio - 1) * share)
    else:
        survival = share ** (1 / spacing.ratio)
    values.logs[name] = pt.log(pt.maximum(survival, _NEGLIGIBLE)) / spacing.shortest
    per_unit = pt.exp(pt.maximum(values.logs[name], _LEAST_LOG))
    values[name] = pt.switch(survival > _NEGLIGIBLE, per_unit, 0)
    values.forms[form] = SURVIVAL_MARGIN + (1 - 2 * SURVIVAL_MARGIN) * survival
    is_uniform = spacing.ratio == spacing.shortest == 1
    declare.note(
        [name],
        values[name],
        [share],
        inverse=partial(_share_of, spacing),
        title="Survival",
        same_as=partial(pm.Beta.dist, 1, 1) if is_uniform else None,
    )


def _share_of(spacing: Spacing, per_unit: Tensor) -> tuple[list[Tensor], Tensor]:
    """The uniform share that gives this survival over one unit of time, and its log slope."""
    log_rho, ratio = pt.log(pt.maximum(per_unit[0], np.exp(_LEAST_LOG))), spacing.ratio
    if not spacing.is_uneven:
        power = spacing.shortest * ratio
        return [pt.exp(power * log_rho)], np.log(power) + (power - 1) * log_rho
    survival = pt.exp(spacing.shortest * log_rho)
    below = ratio - (ratio - 1) * survival
    log_slope = np.log(ratio * spacing.shortest) + (spacing.shortest - 1) * log_rho
    return [survival / below], log_slope - 2 * pt.log(below)


def describe_survival(name: str, spacing: Spacing) -> str:
    """The default prior of the survival ``name``, as a line of a model's printout."""
    if spacing.is_uneven:
        return f"logit({name}^{spacing.shortest:g}) ~ Logistic({np.log(spacing.ratio):.3g}, 1)"
    is_plain = name == "rho" and spacing.typical == 1
    return f"{name}{'' if is_plain else f'^{spacing.typical:g}'} ~ Uniform(0, 1)"
