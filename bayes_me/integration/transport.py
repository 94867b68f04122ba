"""A change of variables that makes a subject's latent values nearly standard normal.

The latent values enter the response through the linear predictor::

    predictor_j = centre_j + shared_j . g + own_j . z_j + u_j

where g (one a subject) and z_j (one a row) are standard normal and u has `SerialEffects`. As in
iteratively reweighted least squares, a *working response* stands in for the likelihood of row j: a
``value`` of the predictor that is observed with a normal error of some ``precision``. Given those,
the latent values are normal, and `transport` maps standard normal noise to that law.

Any working responses give an exact change of variables. Good ones leave the noise nearly
independent of the parameters, so NUTS mixes and MCEM needs few draws. Normal ones are exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayes_me.backend.band_ops import band_multiply, band_root, band_solve
from bayes_me.layers.cholesky import SerialEffects
from bayes_me.layers.densities import LOG_2PI
from bayes_me.layers.linear import (
    Squares,
    inverse_root,
    product,
    split_columns,
    sum_by,
    take,
    transposed,
)
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class Latent:
    """g (subjects, n_shared, draws), z (rows, n_own, draws), and any u (rows, draws)."""

    shared: Tensor
    own: Tensor
    serial: Tensor | None


@dataclass(frozen=True)
class Predictor:
    """The response's predictor, as a linear function of normal latent values.

    ``centre`` has shape (rows,). The loadings ``shared`` and ``own`` have shapes (rows, n_shared)
    and (rows, n_own).
    """

    subject: Array
    centre: Tensor
    shared: Tensor
    own: Tensor
    serial: SerialEffects | None
    n_shared: int
    n_own: int

    @property
    def owner(self) -> Array:
        """The subject of each coordinate of the noise."""
        subjects = np.arange(self.subject[-1] + 1)
        counts = [(subjects, self.n_shared), (self.subject, self.n_own)]
        counts.append((self.subject, self.serial is not None))
        return np.concatenate([np.tile(ids, count) for ids, count in counts])

    def folded(self, *, shared: bool) -> "Predictor":
        """A predictor with the same law, from fewer latent values.

        A sum of independent normals is one normal. So it is for a row's own, and for the shared
        ones too if all of a subject's rows load on them alike.
        """

        def length(loadings: Tensor) -> Tensor:
            return pt.sqrt(pt.sqr(loadings).sum(axis=1, keepdims=True) + 1e-20)

        folded = replace(self, own=length(self.own), n_own=1) if self.n_own > 1 else self
        if shared and self.n_shared > 1:
            return replace(folded, shared=length(self.shared), n_shared=1)
        return folded

    def split(self, noise: Tensor) -> Latent:
        """Name the parts of (coordinates, draws) noise."""
        n_subjects, n_rows = self.subject[-1] + 1, len(self.subject)
        n_draws = noise.type.shape[1] or noise.shape[1]
        first, second = np.cumsum([n_subjects * self.n_shared, n_rows * self.n_own]).tolist()

        def stacked(part: Tensor, width: int, n_owners: int) -> Tensor:
            if not width:  # PyTensor 2's rewrites fail on the reshaping of an empty array
                return part[None] + np.zeros((n_owners, 1, 1))
            return part.reshape((width, n_owners, n_draws)).swapaxes(0, 1)

        return Latent(
            stacked(noise[:first], self.n_shared, n_subjects),
            stacked(noise[first:second], self.n_own, n_rows),
            None if self.serial is None else noise[second:],
        )

    def at(self, latent: Latent) -> Tensor:
        """The predictor at these latent values, with shape (rows, draws)."""
        values = combine(self.shared, take(latent.shared, self.subject))
        values += self.centre[:, None] + combine(self.own, latent.own)
        return values if self.serial is None else values + latent.serial

    def logp(self, latent: Latent) -> Tensor:
        """The log-density of the latent values, with shape (subjects, draws)."""
        by_row = -(pt.sqr(latent.own).sum(axis=1) + self.n_own * LOG_2PI) / 2
        if self.serial is not None:
            by_row += self.serial.logp(latent.serial)
        by_subject = -(pt.sqr(latent.shared).sum(axis=1) + self.n_shared * LOG_2PI) / 2
        return by_subject + sum_by(by_row, self.subject)

    def transport(self, value: Tensor, precision: Tensor, noise: Latent) -> tuple[Latent, Tensor]:
        """The latent values for this noise, and the log-Jacobian of each subject."""
        return self.given_residuals((value - self.centre)[:, None], precision, noise)

    def least_squares(self, residuals: Tensor, precision: Tensor) -> list[Squares]:
        """The parts of the sum of squares that the latent values leave of (rows, k) residuals, at
        their best. The first is that of the rows."""
        width = residuals.type.shape[1]
        noise = self.split(no_noise(len(self.owner), width))
        best = self.given_residuals(residuals, precision, noise)[0]
        left = residuals - (replace(self, centre=pt.zeros(len(self.subject))).at(best))
        parts = [
            Squares(left, self.subject, precision),
            Squares.of(best.shared, np.unique(self.subject), self.n_shared),
            Squares.of(self.standard_own(best.own), self.subject, self.n_own),
        ]
        if self.serial is not None:
            parts.append(Squares(band_multiply(self.serial.band, best.serial), self.subject))
        return parts

    def standard_own(self, own: Tensor) -> Tensor:
        """The standard normals behind z."""
        return own

    def given_residuals(
        self, residuals: Tensor, precision: Tensor, noise: Latent
    ) -> tuple[Latent, Tensor]:
        """`transport`, from the (rows, 1 or draws) working responses less the centre.

        g is drawn with u and z integrated out, then u with z integrated out, then z.
        """
        own, shared = self.own, draw_shared(self, residuals, precision, noise.shared)
        inflation = 1 + precision * pt.sqr(own).sum(axis=1)
        left, u, row_scale = shared.left, None, pt.sqrt(inflation)
        shrink = precision / (row_scale + inflation)
        if self.serial is not None:
            u = band_solve(shared.root, shared.pulled + noise.serial)
            left, row_scale = left - u, row_scale * shared.root[0]

        # Only the direction of ``own`` learns from the row. It moves, and shrinks by row_scale.
        move = shared.weight[:, None] * left - shrink[:, None] * combine(own, noise.own)
        z = noise.own + own[:, :, None] * move[:, None, :]
        log_jacobian = shared.log_jacobian - sum_by(pt.log(row_scale), self.subject)
        return Latent(shared.values, z, u), log_jacobian


@dataclass(frozen=True)
class SharedDraw:
    """g, drawn with u and z integrated out, and what the later stages need.

    Attributes
    ----------
    weight, left
        The working precision for u alone, with shape (rows,), and the working value for u + own .
        z, with shape (rows, draws).
    root, pulled
        With serial effects, root u - pulled is standard normal given g and the working responses.
    """

    values: Tensor
    log_jacobian: Tensor
    weight: Tensor
    left: Tensor
    root: Tensor = None
    pulled: Tensor = None


def draw_shared(
    predictor: Predictor, residuals: Tensor, precision: Tensor, noise: Tensor
) -> SharedDraw:
    subject, shared, size = predictor.subject, predictor.shared, predictor.n_shared
    # 1. Integrate z out: it adds its variance to that of the working response.
    weight = precision / (1 + precision * pt.sqr(predictor.own).sum(axis=1))
    weighted = weight[:, None] * pt.concatenate([shared, residuals], axis=1)
    cross = shared[:, :, None] * weighted[:, None, :]
    # 2. Integrate u out. Its precision given the rows is banded, so Woodbury's identity takes its
    #    share off the cross-products in one pass over the visits.
    if predictor.serial is not None:
        root = band_root(predictor.serial.band, weight)
        absorbed = band_solve(root, weighted, transposed=True)
        on_g, of_residuals = split_columns(absorbed, size, residuals)
        cross -= on_g[:, :, None] * absorbed[:, None, :]
    # 3. What remains is a Bayesian linear regression of the residuals on g's loadings.
    gram, pull = split_columns(sum_by(cross, subject), size, residuals)
    factor, log_jacobian = inverse_root(gram + np.eye(size), size)
    g = product(transposed(factor), product(factor, pull) + noise)
    g_by_row = take(g, subject)
    draw = SharedDraw(g, log_jacobian, weight, residuals - combine(shared, g_by_row))
    if predictor.serial is None:
        return draw
    return replace(draw, root=root, pulled=of_residuals - combine(on_g, g_by_row))


def no_noise(*shape: int) -> Tensor:
    """Zeros. PyTensor's rewrites would go round in circles on constant ones."""
    return pytensor.shared(np.zeros(shape), shape=shape)


def normal_marginal(
    predictor: Predictor, value: Tensor, precision: Tensor, logp: Callable[[Tensor], Tensor]
) -> Tensor:
    """The log-density of normal responses, with all latent values integrated out, with shape
    (subjects, 1).

    ``logp`` is theirs given the predictor. The working responses are exact here, so the joint
    density is the answer times a standard normal's, which is known at zero.
    """
    owner, n_subjects = predictor.owner, predictor.subject[-1] + 1
    noise = predictor.split(no_noise(len(owner), 1))
    latent, log_jacobian = predictor.transport(value, precision, noise)
    constant = np.bincount(owner, minlength=n_subjects) * LOG_2PI / 2
    return logp(predictor.at(latent)) + predictor.logp(latent) + (log_jacobian + constant)[:, None]


def absorb(predictor: Predictor, precision: Tensor, latent: Latent, gap: Tensor) -> Latent:
    """Move u as `transport` would if the rest of the predictor were larger by ``gap``.

    The gap depends on g and z alone, so this is a shear, and its Jacobian is one.
    """
    if predictor.serial is None:
        return latent
    root = band_root(predictor.serial.band, precision)
    move = band_solve(root, band_solve(root, precision[:, None] * gap, transposed=True))
    return replace(latent, serial=latent.serial - move)


def combine(loadings: Tensor, values: Tensor) -> Tensor:
    """Each row's sum of loadings times values, with shape (rows, draws).

    The loadings have shape (rows, k), and the values (rows, k, draws).
    """
    return pt.sum(loadings[:, :, None] * values, axis=1)
