"""A change of variables for binary responses whose random effects are large.

A binary response says that predictor + e has a certain sign, for a noise e that its link sets. Once
the effects on each row outweigh e, the latent values are truncated normals that no working response
can imitate. So e becomes a latent value too, and each row in turn is carried to the allowed side of
its threshold, as in the simulator of Geweke, Hajivassiliou and Keane. Working responses still stand
in for the rows to come. This is as exact as `Predictor.transport`, and costs about twice as much.
"""

import math
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayes_me.backend.band_ops import band_solve
from bayes_me.backend.kernel_op import Recursion, jit
from bayes_me.integration.transport import Latent, Predictor, combine, draw_shared
from bayes_me.layers.linear import sum_by
from bayes_me.layers.responses import Threshold
from bayes_me.specification.families import normal_logp
from bayes_me.types import Array, Tensor


def with_noise(predictor: Predictor, threshold: Threshold) -> Predictor:
    """The predictor plus e, whose standard value is the last of each row's own."""
    column = np.full((len(predictor.subject), 1), threshold.noise.sd)
    own = pt.concatenate([predictor.own, column], axis=1)
    return replace(predictor, own=own, n_own=predictor.n_own + 1)


def threshold_transport(
    predictor: Predictor, value: Tensor, precision: Tensor, threshold: Threshold, noise: Latent
) -> tuple[Latent, Tensor]:
    """The latent values without e, and each subject's log-Jacobian plus its log-density of e.

    Every draw agrees with the responses, so they add no term of their own. ``noise``
    is that of `with_noise`.
    """
    subject, own = predictor.subject, with_noise(predictor, threshold).own
    sign, noise_sd = threshold.signs, threshold.noise.sd
    shared = draw_shared(predictor, (value - predictor.centre)[:, None], precision, noise.shared)
    # 1. The law of u_j given the rows before, and the working responses of the rows after alone.
    diagonal = shared.root[0]
    variance = 1 / (pt.sqr(diagonal) - shared.weight)
    lags = -shared.root[1:] * (diagonal * variance)
    mean = variance[:, None] * (
        diagonal[:, None] * shared.pulled - shared.weight[:, None] * shared.left
    )

    # 2. Only the noise ``along`` the predictor decides the response. It is moved into the allowed
    #    tail, and u and z take their shares of that move.
    sd, scale = pt.sqrt(variance), pt.sqrt(variance + pt.sqr(own).sum(axis=1))
    along = (sd[:, None] * noise.serial + combine(own, noise.own)) / scale[:, None]
    free, gain = mean + sd[:, None] * noise.serial, variance / scale
    offset = value[:, None] - shared.left + mean
    move, log_jacobian = truncation_kernel(lags, free, gain, offset, scale, along, sign)
    u = band_solve(pt.concatenate([np.ones((1, len(sign))), -lags]), free + gain[:, None] * move)
    z = noise.own + (own / scale[:, None])[:, :, None] * move[:, None, :]

    # 3. e was proposed as a normal, and gets its own density. Without a response it stays normal.
    e, used = noise_sd * z[:, -1], np.abs(sign)[:, None]
    noise_logp = threshold.noise.logp(e)
    if not used.all():
        noise_logp = used * noise_logp + (1 - used) * normal_logp(e, 0, np.float64(noise_sd**2))
    by_row = log_jacobian + noise_logp + pt.log(noise_sd * sd)[:, None]
    return Latent(shared.values, z[:, :-1], u), shared.log_jacobian[:, None] + sum_by(
        by_row, subject
    )


_ROOT_2, _ROOT_2PI = math.sqrt(2), math.sqrt(2 * math.pi)
#: What the forward pass keeps of each row and draw, for the gradient.
_MOVE, _SERIAL, _MARGIN, _BY_MARGIN, _BY_NOISE, _MILLS = range(6)


@jit
def _tails(x: float) -> tuple[float, float]:
    """Phi(x) and 1 - Phi(x), each to full precision."""
    small = math.erfc(abs(x) / _ROOT_2) / 2
    return (small, 1 - small) if x < 0 else (1 - small, small)


@jit
def _lower_quantile(p: float) -> tuple[float, float]:
    """x with Phi(x) = p <= 1/2, and the density there. SciPy's function cannot be cached.

    It takes Abramowitz and Stegun's 26.2.23, and then a Taylor step of the third order.
    """
    t = math.sqrt(-2 * math.log(p))
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    ) - t
    density = math.exp(-x * x / 2) / _ROOT_2PI
    step = (p - math.erfc(-x / _ROOT_2) / 2) / density
    step *= 1 + step * (x / 2 + step * (2 * x * x + 1) / 6)
    change = -step * (x + step / 2)
    return x + step, density * (1 + change * (1 + change / 2 * (1 + change / 3)))


@jit
def _forward(
    lags: Array, free: Array, gain: Array, offset: Array, scale: Array, noise: Array, sign: Array
) -> tuple[Array, Array, Array]:
    n_rows, n_draws = free.shape
    out, log_jacobians = np.empty((6, n_rows, n_draws)), np.empty_like(free)
    for j in range(n_rows):
        for d in range(n_draws):
            past = 0.0
            for k in range(min(len(lags), j)):
                if lags[k, j] != 0:
                    past += lags[k, j] * out[_SERIAL, j - k - 1, d]
            move, log_jacobian, margin, by_margin, by_noise, mills = 0.0, 0.0, 0.0, 0.0, 1.0, 0.0
            if sign[j] != 0:
                margin, t = sign[j] * (offset[j, d] + past) / scale[j], sign[j] * noise[j, d]
                (allowed, excluded), (below, above) = _tails(margin), _tails(t)
                upper, lower = above * allowed, below + above * excluded
                q, density = _lower_quantile(min(upper, lower))
                q = -q if upper < lower else q
                move, log_jacobian = sign[j] * (q - t), math.log(allowed) + (q * q - t * t) / 2
                at_margin = math.exp(-margin * margin / 2) / _ROOT_2PI
                by_margin, by_noise = -above * at_margin / density, math.exp(log_jacobian)
                mills = at_margin / allowed
            out[_MOVE, j, d], log_jacobians[j, d] = move, log_jacobian
            out[_SERIAL, j, d], out[_MARGIN, j, d] = free[j, d] + past + gain[j] * move, margin
            out[_BY_MARGIN, j, d] = by_margin
            out[_BY_NOISE, j, d] = by_noise
            out[_MILLS, j, d] = mills
    return out[_MOVE].copy(), log_jacobians, out


@jit
def _backward(
    of_move: Array, of_jacobian: Array, value: Array, lags: Array, free: Array, gain: Array,
    offset: Array, scale: Array, noise: Array, sign: Array,
) -> tuple[Array, ...]:  # fmt: skip
    n_rows, n_draws = noise.shape
    d_lags, d_gain, d_scale = np.zeros_like(lags), np.zeros(n_rows), np.zeros(n_rows)
    d_serial, d_offset, d_noise = np.zeros_like(noise), np.empty_like(noise), np.empty_like(noise)
    for j in range(n_rows - 1, -1, -1):
        for d in range(n_draws):
            move, t = value[_MOVE, j, d], sign[j] * noise[j, d]
            d_gain[j] += d_serial[j, d] * move
            d_move = sign[j] * (of_move[j, d] + d_serial[j, d] * gain[j])
            d_q = d_move + of_jacobian[j, d] * (t + sign[j] * move)
            d_margin = d_q * value[_BY_MARGIN, j, d] + of_jacobian[j, d] * value[_MILLS, j, d]
            d_noise[j, d] = sign[j] * (
                d_q * value[_BY_NOISE, j, d] - d_move - of_jacobian[j, d] * t
            )
            d_scale[j] -= d_margin * value[_MARGIN, j, d] / scale[j]
            d_offset[j, d] = d_margin * sign[j] / scale[j]
            d_past = d_serial[j, d] + d_offset[j, d]
            for k in range(min(len(lags), j)):
                d_lags[k, j] += d_past * value[_SERIAL, j - k - 1, d]
                if lags[k, j] != 0:
                    d_serial[j - k - 1, d] += d_past * lags[k, j]
    return d_lags, d_serial, d_gain, d_offset, d_scale, d_noise


#: Row by row, with past = sum_k lags[k] u_(j-k-1): carry ``noise`` to the same quantile of a
#: standard normal x on which sign (offset + past + scale x) > 0. Then move = x - noise, and
#: u_j = free + past + gain move. A sign of zero leaves the row alone. Returns move and
#: log-Jacobian.
truncation_kernel = Recursion("truncation", _forward, _backward, n_floats=6, like=1)
