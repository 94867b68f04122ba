"""The modified Cholesky model of a covariance over visits (Pourahmadi, 1999).

::

    u_j = sum over earlier visits t of garp_jt u_t + innovation_j,    innovation_j ~ N(0, D_j)

With T unit lower triangular and -garp below its diagonal, T cov(u) T' = D. Any real GARPs and any
positive innovation variances give a valid covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me.backend import banded
from bayes_me.backend.band_ops import band_cholesky, band_multiply, band_solve
from bayes_me.data.panel.rows import visit_numbers
from bayes_me.exceptions import SpecificationError
from bayes_me.layers.densities import LOG_2PI
from bayes_me.layers.linear import subject_codes, sum_by, take
from bayes_me.layers.variables import DataOrder, Dims, coloured_normals
from bayes_me.types import Array, Tensor

#: Keeps the logarithm of a variance of zero finite.
_LEAST_VARIANCE = 1e-100


@dataclass(frozen=True)
class SerialEffects:
    """The normal law of the serial effects u, over all rows.

    Values of u have shape (rows, columns), with a column for each draw.

    Attributes
    ----------
    band
        The diagonals of inv(sqrt(D)) T, which takes u to standard normals, with shape
        (1 + lags, rows).
    log_variance
        The log innovation variances, log D, with shape (rows,).
    """

    band: Tensor
    log_variance: Tensor

    @classmethod
    def of(cls, garp: Tensor, log_variance: Tensor, subject: Array) -> "SerialEffects":
        """The law of serial effects that have these GARPs and log innovation variances.

        ``garp[j, k]`` weighs the row k + 1 before row j, if that is the same subject's.
        """
        inside = pt.arange(garp.type.shape[1] or garp.shape[1])[:, None] < visit_numbers(subject)
        unit_lower = pt.concatenate([np.ones((1, len(subject))), -garp.T * inside])
        return cls(unit_lower * pt.exp(-log_variance / 2), log_variance)

    @classmethod
    def autoregressive(
        cls, variance: Tensor, survival: Tensor, gaps: Array, subject: Array
    ) -> "SerialEffects":
        """The law of stationary AR(1) effects, with the correlation ``survival`` over a gap of one.

        A subject's first row has a gap of zero, and carries nothing over.
        """
        carried = (gaps > 0) * survival ** np.where(gaps > 0, gaps, 1)
        log_variance = pt.log(variance + _LEAST_VARIANCE) + pt.log1p(-pt.sqr(carried))
        return cls.of(carried[:, None], log_variance, subject)

    def marginal(self, kept: Array, subject: Array) -> "SerialEffects":
        """The marginal law of the ``kept`` rows alone. ``subject`` gives the subject of every row.

        The new band is inv(C), for the lower triangular C with C C' = cov(u). `band_cholesky`
        works from the last row up, so it gives C when the rows are taken backwards.
        """
        root, visit = take(self.root(subject), kept), visit_numbers(subject[kept])
        n_rows, width = len(kept), int(visit.max()) + 1
        steps, later = np.nonzero(np.arange(width)[:, None] <= visit)
        earlier = later - steps

        def as_band(entries: Tensor, rows: Array) -> Tensor:
            flat = sum_by(entries, steps * n_rows + rows, width * n_rows)
            return pt.specify_shape(flat.reshape((width, n_rows)), (width, n_rows))

        covariances = pt.sum(take(root, later) * take(root, earlier), axis=1)
        backwards = band_cholesky(as_band(covariances, n_rows - 1 - earlier))
        inverse = band_solve(backwards, np.eye(width)[visit[::-1]], transposed=True)
        band = as_band(take(inverse.ravel(), (n_rows - 1 - later) * width + visit[earlier]), later)
        return SerialEffects(band, -2 * pt.log(band[0]))

    def logp(self, values: Tensor) -> Tensor:
        """The log-density of each row, given the subject's earlier rows."""
        standard = band_multiply(self.band, values)
        return -(pt.sqr(standard) + (self.log_variance + LOG_2PI)[:, None]) / 2

    def colour(self, standard: Tensor) -> Tensor:
        """The serial effects u that these standard normal innovations give."""
        return band_solve(self.band, standard)

    def variable(self, name: str, order: DataOrder, dims: Dims) -> Tensor:
        """Add u to the current model in the data's order, and return it on the sorted rows."""

        def in_order(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
            return lambda values: order.shown(function(order.sorted(values)[:, None])[:, 0])

        found = coloured_normals(
            name,
            "ModifiedCholesky",
            order.subject.shape,
            colour=in_order(self.colour),
            whiten=in_order(partial(band_multiply, self.band)),
            log_det=self.log_variance.sum() / 2,
            dims=dims,
        )
        return order.sorted(found)

    def root(self, subject: Array) -> Tensor:
        """A root of each subject's cov(u), stacked to the shape (rows, most visits).

        A subject's rows of the result are inv(T) sqrt(D).
        """
        visit = visit_numbers(subject)
        return self.colour(np.eye(visit.max() + 1)[visit])


def ModifiedCholesky(
    name: str,
    *,
    garp: Tensor,
    log_innovation: Tensor,
    subject: Array,
    mean: Tensor = 0.0,
    centred: bool = False,
    observed: Array | None = None,
    dims: str | None = None,
) -> Tensor:
    """Add a normal vector over the rows of a panel to the current ``pm.Model``.

    ::

        u_j - mean_j = sum_k garp[j, k] (u - mean)_(j-k-1) + N(0, exp(log_innovation_j))

    Parameters
    ----------
    name
        The name of the variable in the model.
    garp
        The GARPs, with shape (rows, lags). Column k weighs the visit k + 1 before. Entries that
        would reach before a subject's first row are ignored. A number, or one for each row, gives a
        first-order process.
    log_innovation
        The log innovation variance: a number, or an array with shape (rows,).
    subject
        Subject ids, with shape (rows,). A subject's rows are adjacent and in time order.
    mean
        The mean of u: a number, or an array with shape (rows,).
    centred
        Sample u itself, which suits informative responses such as large counts. By default the
        free variable is ``name + "_innovation"``, standard normal, which suits binary responses.
    observed
        Makes u the data, as in Pourahmadi's model. The log-density has one value for each subject.
    dims
        The name of the rows' dimension in the model.

    Returns
    -------
    tensor
        The vector u, with shape (rows,).

    References
    ----------
    Pourahmadi, M. (1999). Joint mean-covariance models with applications to longitudinal data:
    unconstrained parameterisation. *Biometrika*, 86(3), 677-690.

    Examples
    --------
    Effects that carry over from one visit to the next, for two subjects with three visits each:

    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     u = bme.layers.ModifiedCholesky(
    ...         "u",
    ...         garp=pm.Normal("garp", 0, 0.5),
    ...         log_innovation=pm.Normal("log_innovation"),
    ...         subject=np.repeat([1, 2], 3),
    ...     )
    ...     y = pm.Bernoulli("y", logit_p=u, observed=[0, 0, 1, 1, 1, 1])
    >>> model.free_RVs
    [garp, log_innovation, u_innovation]
    """
    codes = subject_codes(subject)
    garp, log_innovation, mean = (
        pt.as_tensor(x).astype("float64") for x in (garp, log_innovation, mean)
    )
    if garp.ndim > 2 or log_innovation.ndim > 1 or mean.ndim > 1:
        raise SpecificationError("garp is (rows, lags), and log_innovation and mean are (rows,).")
    rows = np.zeros(len(codes))
    garp = pt.shape_padright(garp, 2 - garp.ndim) + rows[:, None]
    serial = SerialEffects.of(garp, log_innovation + rows, codes)
    if not centred and observed is None:
        standard = pm.Normal(f"{name}_innovation", shape=len(codes), dims=dims)
        return pm.Deterministic(name, mean + serial.colour(standard[:, None])[:, 0], dims=dims)
    return pm.CustomDist(
        name,
        *(mean + rows, serial.band, serial.log_variance),
        logp=partial(_logp, subject=codes),
        random=draw_serial,
        support_point=lambda rv, size, mean, *rest: mean,
        signature="(r),(k,r),(r)->(r)",
        class_name="ModifiedCholesky",
        observed=observed,
        dims=dims,
    )


def _logp(
    value: Tensor, mean: Tensor, band: Tensor, log_variance: Tensor, subject: Array
) -> Tensor:
    return sum_by(SerialEffects(band, log_variance).logp((value - mean)[:, None])[:, 0], subject)


def draw_serial(
    mean: Array, band: Array, log_variance: Array, rng: np.random.Generator, size: Any
) -> Array:
    values = np.empty((len(mean), 1))
    banded.solve(values, band.copy(), rng.normal(size=values.shape))
    return mean + values[:, 0]
