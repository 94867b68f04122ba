"""A normal approximation at the posterior mode.

It only changes the variables that NUTS moves in, so its errors cost time and never accuracy.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from bayes_me._types import Array
from bayes_me.bayes.density import LogDensity
from bayes_me.exceptions import SpecificationError

_ROUNDS = 4
_DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True)
class Laplace:
    """point = mode + basis z, where z is roughly standard normal."""

    mode: Array
    basis: Array

    def points(self, whitened: Array) -> Array:
        return self.mode + whitened @ self.basis.T

    def whiten(self, density: LogDensity) -> LogDensity:
        """The density as a function of z."""

        def whitened(z: Array) -> tuple[float, Array]:
            logp, gradient = density(self.mode + self.basis @ z)
            return logp, gradient @ self.basis

        return whitened


def approximate(density: LogDensity, start: Array) -> Laplace:
    """Climb to the mode, whiten by the curvature there, and repeat until nothing changes."""
    logp, gradient = density(start)
    if not (np.isfinite(logp) and np.isfinite(gradient).all()):
        raise SpecificationError(
            "The posterior is zero at the starting values. Check that priors= and fixed= leave "
            "room for the data, and for thresholds that decrease."
        )
    current = Laplace(start, np.diag(_coordinate_scales(density, start, gradient)))
    for _ in range(_ROUNDS):
        shift = _climb(current.whiten(density), len(start))
        current = Laplace(current.points(shift), current.basis)
        curvature, directions = np.linalg.eigh(precision_at(current.whiten(density), 0 * start))
        scales = np.maximum(np.abs(curvature), 1e-8) ** -0.5
        current = Laplace(current.mode, current.basis @ (directions * scales))
        if np.abs(shift).max() < 0.1 and np.abs(np.log(scales)).max() < 0.1:
            break
    return current


def _coordinate_scales(density: LogDensity, point: Array, gradient: Array) -> Array:
    """Rough conditional standard deviations. A parameter in the user's units may have any."""
    scales = np.ones(len(point))
    for index, unit in enumerate(np.eye(len(point))):
        for step in 10.0 ** -np.arange(1, 14):
            change = abs(density(point + step * unit)[1][index] - gradient[index])
            if change * step < 1:
                scales[index] = 1 / np.sqrt(max(change / step, 1.0))
                break
    return scales


def _climb(density: LogDensity, size: int) -> Array:
    worst = -density(np.zeros(size))[0] + 1e3

    def objective(z: Array) -> tuple[float, Array]:
        logp, gradient = density(z)
        valid = np.isfinite(logp) and np.isfinite(gradient).all()
        # The line search gives up at an infinity, but backs away from a high finite value.
        return (-logp, -gradient) if valid else (worst, np.zeros(size))

    options = {"maxiter": 300, "maxcor": 30, "gtol": 1e-3, "ftol": 1e-13}
    return minimize(objective, np.zeros(size), jac=True, method="L-BFGS-B", options=options).x


def precision_at(density: LogDensity, point: Array) -> Array:
    """Minus the Hessian, or the identity where that is undefined."""
    steps = _DIFFERENCE_STEP * np.eye(len(point))
    rows = np.array([density(point - s)[1] - density(point + s)[1] for s in steps])
    return (
        (rows + rows.T) / (4 * _DIFFERENCE_STEP) if np.isfinite(rows).all() else np.eye(len(point))
    )
