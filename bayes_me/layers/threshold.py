"""A change of variables for binary responses whose random effects are large.

A binary response says that predictor + e has a certain sign, for a logistic e. Once the effects on
each row outweigh e, that is a wall, and the latent values are truncated normals that no normal site
can imitate. So e becomes a latent value too, and each row in turn is carried to the allowed side of
its wall, as in the simulator of Geweke, Hajivassiliou and Keane. Sites still stand in for the rows
to come. This is as exact as `transport.transport`, and costs about twice as much.
"""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.backend.band_ops import band_solve
from bayes_me.layers.families import logistic_logp, normal_logp
from bayes_me.layers.linear import sum_by
from bayes_me.layers.threshold_kernel import truncation_kernel
from bayes_me.layers.transport import Latent, Predictor, combine, draw_shared

#: e is drawn as a normal of this SD, a little wider than a logistic's, and then reweighted.
_NOISE_SD = 2.0


def with_logistic_noise(predictor: Predictor) -> Predictor:
    """The predictor plus e, whose standard value is the last of each row's own."""
    column = np.full((len(predictor.subject), 1), _NOISE_SD)
    own = pt.concatenate([predictor.own, column], axis=1)
    return replace(predictor, own=own, n_own=predictor.n_own + 1)


def threshold_transport(
    predictor: Predictor, value: Tensor, precision: Tensor, sign: Array, noise: Latent
) -> tuple[Latent, Tensor]:
    """The latent values without e, and each subject's log-Jacobian plus its log-density of e.

    ``sign`` is 1 for an event, -1 for none and 0 for no response. Every draw agrees with the
    responses, so they add no term of their own. ``noise`` is that of `with_logistic_noise`.
    """
    subject, own = predictor.subject, with_logistic_noise(predictor).own
    shared = draw_shared(predictor, value, precision, noise.shared)
    # The law of u_j given the rows before, and the sites of the rows after but not its own.
    diagonal = shared.root[0]
    variance = 1 / (pt.sqr(diagonal) - shared.weight)
    lags = -shared.root[1:] * (diagonal * variance)
    mean = variance[:, None] * (
        diagonal[:, None] * shared.pulled - shared.weight[:, None] * shared.left
    )

    sd, scale = pt.sqrt(variance), pt.sqrt(variance + pt.sqr(own).sum(axis=1))
    along = (sd[:, None] * noise.chain + combine(own, noise.own)) / scale[:, None]
    free, gain = mean + sd[:, None] * noise.chain, variance / scale
    offset = value[:, None] - shared.left + mean
    move, log_jacobian = truncation_kernel(lags, free, gain, offset, scale, along, sign)
    u = band_solve(pt.concatenate([np.ones((1, len(sign))), -lags]), free + gain[:, None] * move)
    z = noise.own + (own / scale[:, None])[:, :, None] * move[:, None, :]

    e, used = _NOISE_SD * z[:, -1], np.abs(sign)[:, None]
    noise_logp = logistic_logp(e)
    if not used.all():
        noise_logp = used * noise_logp + (1 - used) * normal_logp(e, 0, np.float64(_NOISE_SD**2))
    by_row = log_jacobian + noise_logp + pt.log(_NOISE_SD * sd)[:, None]
    return Latent(shared.values, z[:, :-1], u), shared.log_jacobian[:, None] + sum_by(
        by_row, subject
    )
