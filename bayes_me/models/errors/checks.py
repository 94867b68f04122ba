"""Whether a stated error is one that the readings allow."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtr

from bayes_me._types import Array
from bayes_me.exceptions import SpecificationError, SpecificationWarning
from bayes_me.panel.design import least_squares
from bayes_me.panel.measurements import Measurements, mean_by

#: A stated variance is doubted if the data's is both this many times off and this unlikely.
_OFF_BY, _UNLIKELY = 1.25, 1e-3


def require_admissible(covariates: Sequence[Measurements]) -> None:
    """Refuse stated errors that leave cov(readings | error-free terms) no room for any truth."""
    read = [m for m in covariates if m.assigned is None and not np.isnan(m.readings).all()]
    for group in [[m] for m in read] + ([read] if len(read) > 1 else []):
        residuals, errors = (np.column_stack(x) for x in zip(*map(_parts, group), strict=True))
        rows = ~np.isnan(residuals).any(axis=1)
        freedom = rows.sum() - max(len(m.exposure.names) for m in group)
        if freedom <= len(group):
            continue
        precision = np.linalg.pinv(np.atleast_2d(np.corrcoef(residuals[rows].T)))
        share = np.sqrt(errors[rows].mean(axis=0) * freedom / np.sum(residuals[rows] ** 2, axis=0))
        excess = np.linalg.eigvalsh(share[:, None] * precision * share)[-1]
        if excess >= 1:
            limits = [_limit(m, excess) for m, part in zip(group, share, strict=True) if part > 0]
            raise SpecificationError(
                "The error's size is more than the data allow: the covariance of the readings, "
                "given the error-free terms, less that of the errors is not positive definite. No "
                "true covariates could give these readings, so no correction exists. "
                f"{_limits(limits)}"
            )


def _limits(limits: list[str]) -> str:
    together = ", if the errors shrink together" if len(limits) > 1 else ""
    return f"The limit{together}: {'; '.join(limits)}."


def _limit(given: Measurements, excess: float) -> str:
    if given.reliability is not None:
        return f"for {given.name!r}, a reliability above {1 - (1 - given.reliability) / excess:.3g}"
    variance = (given.variance or 0) / excess
    return f"for {given.name!r}, a variance below {variance:.3g} (sd {variance**0.5:.3g})"


def _stated_variance(given: Measurements) -> float:
    """On the scale of the truth, or zero if none is stated."""
    if given.reliability is not None:
        return float((1 - given.reliability) * np.nanvar(given.unbiased))
    return (given.variance or 0) / given.slope**2


def _parts(given: Measurements) -> tuple[Array, Array]:
    """(rows,) The residual of each row's mean reading, and the stated variance of its error."""
    reading = mean_by(given.unbiased, given.unit)[given.unit]
    persistent, fresh = given.error_of_mean()
    present = ~np.isnan(reading)
    fitted = given.exposure.values @ least_squares(given.exposure.values[present], reading[present])
    return reading - fitted, _stated_variance(given) * (persistent**2 + fresh)


def contradictions(covariates: Sequence[Measurements]) -> Iterator[Warning]:
    """Warn where replicates, validated rows or the visits speak against a stated error."""
    for given in covariates:
        stated = _stated_variance(given) * given.slope**2
        if stated == 0:
            continue
        squares, freedom = (float(x.sum()) for x in given.error_squares())
        source, either_way = "Its replicates or validated rows give", True
        if freedom < 1 and given.assigned is None and given.correlation < 1:
            residual = _parts(given)[0] * given.slope
            squares = float(
                np.nansum((residual - mean_by(residual, given.subject)[given.subject]) ** 2)
            )
            freedom = np.maximum(np.bincount(given.subject, ~np.isnan(residual)) - 1, 0).sum()
            freedom = 0 if given.per_subject else freedom - len(given.exposure.names) + 1
            squares /= 1 - given.correlation
            source, either_way = "Its changes between visits allow at most about", False
        if freedom < 1:
            continue
        below, ratio = chdtr(freedom, squares / stated), squares / freedom / stated
        too_large = below < _UNLIKELY and ratio < 1 / _OFF_BY
        if too_large or (either_way and 1 - below < _UNLIKELY and ratio > _OFF_BY):
            yield SpecificationWarning(
                f"The data speak against the stated error variance of {given.name!r}, "
                f"{stated:.3g}. {source} {squares / freedom:.3g}. Check the size, and correlation= "
                "and level=."
            )
