"""The equation for the association, U2 = D' inv(V) (C* - xi), one pair of visits at a time."""

from functools import cache

import numpy as np

from bayes_me._types import Array
from bayes_me.frequentist.gee2.mean_equation import summed_products
from bayes_me.frequentist.gee2.moments import VARIANCE_FLOOR, Margins, Pairs
from bayes_me.frequentist.gee2.problem import Batch


@cache
def _to_cells(n_cuts: int) -> Array:
    """(K^2, K^2 + 1) From P(Y >= k, Y' >= k') to P(Y = k, Y' = k'), and to the rest less one."""
    difference = np.eye(n_cuts) - np.eye(n_cuts, k=-1)
    cells = np.kron(difference, difference)
    return np.column_stack([cells, -cells.sum(axis=1)])


class AssociationEquation:
    """C* is the product of two visits' response surrogates, and xi its mean.

    V has one multinomial block for each pair of visits, diag(xi) - xi xi'. Its inverse is
    diag(1 / xi) + 1 / (1 - sum(xi)), so nothing is solved. Arguments are as in `mean_equation`.
    """

    def __init__(self, batch: Batch, margins: Margins, pairs: Pairs) -> None:
        self._batch, self._margins, self._pairs = batch, margins, pairs
        self._earlier, self._later = np.triu_indices(margins.mean.shape[1], 1)
        *leading, n_cuts, _ = pairs.joint.shape
        to_cells = _to_cells(n_cuts)
        joint = pairs.joint.reshape(*leading, n_cuts**2)
        cells = _times(joint, to_cells)
        cells[..., -1] += 1
        design = np.moveaxis(batch.association_design, -1, 2)[:, :, None, None]
        jacobian = pairs.d_association[..., None, :, :] * design
        # Both are (patterns, pairs, states, states, association parameters, K^2).
        self._jacobian = jacobian.reshape(*leading, -1, n_cuts**2)
        variance = np.abs(cells)[..., None, :] + VARIANCE_FLOOR
        self._gain = _times(_times(self._jacobian, to_cells) / variance, to_cells.T)
        self._centre = np.einsum("...ac,...c->...a", self._gain, joint)
        self.lowest_cell = float(cells.min())

    def _pair_weights(self, weights: Array) -> Array:
        return weights[:, self._earlier, :, None] * weights[:, self._later, None, :]

    def scores(self, weights: Array, responses: Array) -> Array:
        """(subjects, association parameters)"""
        pattern = self._batch.pattern
        products = responses[:, self._earlier, :, None] * responses[:, self._later, None, :]
        products = products.reshape(*products.shape[:2], -1)
        residual = np.einsum("npghac,npc->npgha", self._gain[pattern], products)
        residual -= self._centre[pattern]
        return np.einsum("npgh,npgha->na", self._pair_weights(weights), residual)

    def bread(self, subject_weight: Array, weights: Array) -> Array:
        """(association parameters, all parameters) The weighted sum of D' inv(V) d xi / d theta."""
        total = self._batch.sum_by_pattern(subject_weight, self._pair_weights(weights))
        gain = total[..., None, None] * self._gain
        own = summed_products(gain.swapaxes(-1, -2), self._jacobian.swapaxes(-1, -2))
        pairs, jacobian = self._pairs, self._margins.jacobian
        gain = gain.reshape(*gain.shape[:-1], *pairs.joint.shape[-2:])
        first = np.einsum("upghakl,upghkl->upgka", gain, pairs.d_first)
        second = np.einsum("upghakl,upghkl->uphla", gain, pairs.d_second)
        through_margins = summed_products(first, jacobian[:, self._earlier])
        through_margins += summed_products(second, jacobian[:, self._later])
        return np.hstack([through_margins, own])


def _times(stack: Array, matrix: Array) -> Array:
    """``stack @ matrix`` as one large product, which is much faster than many small ones."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)
