"""The default priors of the random effects."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import solve_triangular

from bayes_me.data.grouping import SUBJECT, Grouping
from bayes_me.data.prepared import Prepared
from bayes_me.data.serial import AutoregressiveDesign, CholeskyDesign
from bayes_me.layers.linear import block_diagonal
from bayes_me.model.declarations import FEW_SUBJECTS, Declarations, unused_name
from bayes_me.model.names import correlation_names, variance_names
from bayes_me.model.survival import declare_survival
from bayes_me.parameters import COEFFICIENT_SD
from bayes_me.types import Array, Tensor

_TRADES_OFF = "as when an effect on each row trades off against the noise of a binary response"
#: First guesses of an SD, as a share of the unit: the subject's first effect, and any other.
_FIRST_START, _OTHER_START = 0.7, 0.35
#: Uniform over correlation matrices. Lines that fan out from a common start give a subject's mean
#: and its slope a high correlation, which a prior that favours zero would resist.
_LKJ = 1


def declare_effects(data: Prepared, unit: float, declare: Declarations) -> None:
    """``unit`` is the size of a typical effect on the predictor."""
    for grouping in data.random.groupings:
        start = _FIRST_START if grouping is data.random.of_subject else _OTHER_START
        roots = [_declare_term(grouping, x, unit, start, declare) for x in grouping.correlated]
        declare.values.forms["root of the effects of", grouping.name] = block_diagonal(roots)
    if isinstance(data.serial, CholeskyDesign):
        _declare_cholesky(data, data.serial, unit, declare)
    if isinstance(data.serial, AutoregressiveDesign):
        cause = _TRADES_OFF if data.family.is_proportion else FEW_SUBJECTS
        declare.deviation("var_serial", unit=unit, start=_FIRST_START, cause=cause)
        cause = "'var_serial' is near zero, or visits are far apart"
        declare_survival(declare, "rho", data.serial.spacing, start=0.5, cause=cause)


def _declare_term(
    grouping: Grouping, places: Array, unit: float, start: float, declare: Declarations
) -> Tensor:
    """A root of the covariance of one set of correlated effects.

    An intercept's variance and its correlation with a slope depend on where the covariate has its
    zero. So the default prior is stated for the effects of orthonormal columns, which do not.
    """
    size, design_root = len(places), grouping.moments_root[:, places]
    variances = np.array(variance_names(grouping))[places].tolist()
    pairs = {
        (i - places[0], j - places[0]): name
        for (i, j), name in correlation_names(grouping).items()
        if i in places
    }
    stem = f"{grouping.name}_{places[0]}"
    cause = f"as when there are few levels of {':'.join(grouping.keys)!r}"
    cause = FEW_SUBJECTS if grouping.name == SUBJECT else cause
    if size == 1 or any(map(declare.is_stated, [*variances, *pairs.values()])):
        units = unit / np.linalg.norm(design_root, axis=0)
        sds = pt.stack(
            [
                declare.deviation(name, unit=x, start=start, cause=cause, either_sign=size == 1)
                for name, x in zip(variances, units, strict=True)
            ]
        )
        stated = {
            pair: declare.stated(x, [0.0]) for pair, x in pairs.items() if declare.is_stated(x)
        }
        correlation = declare.correlation_root(f"effects_{stem}", size, stated, eta=_LKJ)
        root = sds[:, None] * correlation
    else:
        standard = _standard_root(stem, size, start, declare)
        lengths = pt.sqrt(pt.sqr(standard).sum(axis=1) + 1e-300)
        declare.check(variances, lengths, cause, COEFFICIENT_SD)
        upper = np.asarray(np.linalg.qr(design_root, mode="r"))
        root = pt.dot(unit * solve_triangular(upper, np.diag(np.sign(np.diag(upper)))), standard)
        squares = pt.sqr(root).sum(axis=1)
        correlation = root / pt.sqrt(squares + 1e-300)[:, None]
        for place, name in enumerate(variances):
            declare.values[name] = squares[place]
    for (i, j), name in pairs.items():
        declare.values[name] = pt.clip(pt.sum(correlation[i] * correlation[j]), -1, 1)
    return pt.specify_shape(root, (size, size))


def _standard_root(stem: str, size: int, start: float, declare: Declarations) -> Tensor:
    """Half-normal SDs with LKJ correlations. For a maximum it is any lower triangle, so that a
    singular covariance is an ordinary point."""
    variable, sds = (
        unused_name(f"standardised_root_{stem}"),
        np.r_[start, [_OTHER_START] * (size - 1)],
    )
    if declare.for_maximum:
        rows, columns = np.tril_indices(size)
        declare.start[variable] = np.diag(sds)[rows, columns]
        return pt.zeros((size, size))[rows, columns].set(pm.Flat(variable, shape=len(rows)))
    declare.start[variable] = sds
    deviations = pm.HalfNormal(variable, COEFFICIENT_SD, shape=size)
    return deviations[:, None] * declare.correlation_root(f"effects_{stem}", size, eta=_LKJ)


def _declare_cholesky(
    data: Prepared, design: CholeskyDesign, unit: float, declare: Declarations
) -> None:
    garp_block, innovation_block = design.blocks
    subject = data.panel.subject.repeat((design.missed + 1) * data.panel.is_followed)
    if design.garp is not None:
        values = design.garp.values[design.garp.values.any(axis=1)]
        # One unit gives a row's GARPs a sum of squares of one, however many visits precede it.
        per_pair = np.sqrt(max(len(subject) - len(np.unique(subject)), 1) / len(values))
        sd = data.family.garp_prior
        doubt = 0.3 / sd, "as when the effects are small or few subjects have such pairs of visits"
        declare.regression(garp_block, values, unit=per_pair, sd=sd, doubt=doubt)
    centre, sd = data.family.innovation_prior
    declare.regression(
        innovation_block,
        design.innovation.values,
        level=centre + 2 * np.log(unit),
        sd=sd,
        doubt=(
            0.5 / sd,
            _TRADES_OFF if data.family.is_proportion else "as when a variance is near 0",
        ),
    )
