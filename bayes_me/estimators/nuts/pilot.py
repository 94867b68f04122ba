"""Before sampling: find the mode, and settle how the latent values are handled around it.

The result is a function of the model alone: no seed enters.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.optimize import minimize

from bayes_me.backend.density import Density, Interpreted, LogDensity
from bayes_me.backend.program import substituted
from bayes_me.backend.space import Space
from bayes_me.estimators.nuts.with_levels import held_message
from bayes_me.exceptions import SpecificationError
from bayes_me.integration.ascent import Ascent
from bayes_me.integration.complete import CompleteData
from bayes_me.integration.marginal import Marginal
from bayes_me.integration.target import Target, target_of
from bayes_me.model.prepared import Prepared
from bayes_me.types import Array, Tensor

_ROUNDS = 4
_DIFFERENCE_STEP = 1e-4
#: The largest quadrature error that a finished fit may have. See `Pilot.error`.
TOLERANCE = 0.05
#: A rule is judged against the one this many places finer.
_REFERENCE = 2
_FIRST_GUESS = 3
_DRAWS, _ITERATIONS, _CLOSE = 32, 40, 0.5
#: No standardised parameter is given more room than this, whatever the curvature says.
_WIDEST_SD = 2.5


@dataclass(frozen=True)
class Laplace:
    """A normal approximation: point = mode + basis z, where z is roughly standard normal.

    It only changes the variables that NUTS moves in, so its errors cost time and never accuracy.
    """

    mode: Array
    basis: Array

    def points(self, whitened: Array) -> Array:
        return self.mode + whitened @ self.basis.T

    def whiten(self, density: LogDensity) -> LogDensity:
        """The density as a function of z. Any further coordinates stay as they are."""
        size = len(self.mode)

        def whitened(z: Array) -> tuple[float, Array]:
            point = np.array(z)
            point[:size] = self.mode + self.basis @ z[:size]
            logp, gradient = density(point)
            gradient[:size] = gradient[:size] @ self.basis
            return logp, gradient

        return whitened


def approximate(density: LogDensity, start: Array) -> Laplace:
    """Maximum to the mode, whiten by the curvature there, and repeat until nothing changes."""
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


@dataclass(frozen=True)
class Pilot:
    """A model's density, the position of its quadrature rule, and its normal approximation.

    Attributes
    ----------
    laplace
        The approximation for the parameters, which come first. Any noise after them is roughly
        standard already.
    latent, marginal
        The latent values as graphs of the model, and the likelihood without them, if there is any
        noise.
    coupling
        How much the noise would tell of the parameters, over what the data do, at the most.
    """

    density: Density
    level: int
    laplace: Laplace
    latent: Mapping[str, Tensor] = field(default_factory=dict)
    marginal: Marginal | None = None
    coupling: float = 0.0

    @property
    def rule(self) -> Mapping[str, Array]:
        return self.density.rules[self.level]

    @property
    def size(self) -> int:
        return len(self.density.space.start)

    def whitened_density(self) -> LogDensity:
        return self.laplace.whiten(self.density.function(self.level, is_hot=True))

    @property
    def can_refine(self) -> bool:
        return self.level + _REFERENCE + 1 < len(self.density.rules)

    def error(self, points: Array) -> float:
        """The standard deviation, over posterior points, of the rule's error in the log-density.

        To first order it bounds the shift of every posterior mean, in posterior standard
        deviations. An error that is the same at all points has no effect.
        """
        if len(self.density.rules) == 1:
            return 0.0
        coarse, fine = (self.density.function(self.level + step) for step in (0, _REFERENCE))
        with np.errstate(invalid="ignore"):
            gaps = np.array([fine(point)[0] - coarse(point)[0] for point in points])
        gaps = gaps[np.isfinite(gaps)]
        return float(gaps.std()) if len(gaps) > 1 else np.inf

    def refined_for(self, points: Array) -> "Pilot":
        """The pilot with the first rule, from its own on, that has room to spare at the points."""
        pilot = self
        while pilot.can_refine and pilot.error(points) > TOLERANCE / 2:
            pilot = replace(pilot, level=pilot.level + 1)
        return pilot


def run_pilot(
    target: Target, space: Space | None = None, backend: type[Density] = Interpreted
) -> Pilot:
    """Find the mode, and settle the quadrature rule or the latent values' change of variables.

    Afterwards ``target.model`` is the model that NUTS samples, likelihood included.
    """
    space = space or Space(target.model, target.start)
    if target.complete is not None:
        return _with_latent_noise(target, target.complete, space, backend)
    density, level = backend(space, target.rules), min(_FIRST_GUESS, len(target.rules) - 1)
    start, probes = space.start, np.random.default_rng(0).normal(size=(12, len(space.start)))
    while True:
        laplace = approximate(density.function(level), start)
        pilot = Pilot(density, 0, laplace).refined_for(laplace.points(probes))
        if pilot.level <= level:
            pm.set_data(dict(pilot.rule), model=target.model)
            return pilot
        # A rule that was too coarse may have misplaced the mode.
        level, start = pilot.level, laplace.mode


def settled_model(data: Prepared) -> tuple[Any, int]:
    """The PyMC model that NUTS samples, and the number of nodes of any quadrature rule in it."""
    target = target_of(data)
    rule = target.rules[0]
    if target.model.free_RVs and (target.complete or len(target.rules) > 1):
        rule = run_pilot(target).rule
    return target.model, max(map(len, rule.values()), default=1)


def _with_latent_noise(
    target: Target, complete: CompleteData, space: Space, backend: type[Density]
) -> Pilot:
    """Tune the change of variables at the mode, and add its noise and likelihood to the model."""
    marginal, laplace, coupling = _marginal_mode(complete, space)
    complete, levels = marginal.complete, marginal.complete.levels
    inputs = dict(zip(complete.tuning.inputs, map(pt.as_tensor, marginal.tuning), strict=True))
    n_own = len(complete.owner)
    # Where every latent value has a closed form, the groups' effects stay integrated out too.
    is_closed = levels is None or (levels.is_exact and not n_own and not complete.latent.named)
    n_noise = n_own if levels is None or is_closed else n_own + levels.layout.size
    with target.model:
        # The noise has a flat prior, since the likelihood includes its density.
        noise = pm.Flat("latent_noise", shape=n_noise) if n_noise else pt.zeros(0)
        inputs[complete.noise] = (noise if is_closed else noise[:n_own])[:, None]
        if levels is not None and not is_closed:
            inputs |= held_message(marginal, levels, laplace.mode) | {levels.noise: noise[n_own:]}
        graphs = [
            complete.loglik if is_closed else complete.sampled,
            *complete.latent.named.values(),
        ]
        loglik, *latent = substituted(graphs, inputs)
        pm.Potential("likelihood", loglik.sum())
    space = space.with_flat(noise, n_noise) if n_noise else copy(space)
    if is_closed:  # deriving the same gradient again would take a second or more
        space.givens = space.givens | inputs | {marginal.weights: pt.ones_like(loglik)}
        slope = pt.concatenate([marginal.gradients[0], marginal.gradients[1][:, 0]])
    else:
        slope = space.gradients(loglik.sum())[0]
    by_name = dict(zip(complete.latent.named, latent, strict=True))
    return Pilot(backend(space, slope=slope), 0, laplace, by_name, marginal, coupling)


def _marginal_mode(complete: CompleteData, space: Space) -> tuple[Marginal, Laplace, float]:
    """The marginal likelihood, a normal approximation at its mode, and the `Pilot.coupling`.

    The parameters are whitened by their *marginal* posterior. With the conditional one, the sampler
    would take small steps along the very directions that the latent values leave open.
    """
    function = space.function([], space.log_density)

    def prior(point: Array) -> tuple[float, Array]:
        value, gradient = function(point)
        return float(value), gradient

    marginal = Marginal(complete, space, np.random.default_rng(0))
    ascent = Ascent(marginal, _DRAWS, lambda x: (*prior(x), precision_at(prior, x)))
    for _ in range(_ITERATIONS):
        step = ascent.step()
        if step.stuck or step.distance < _CLOSE:
            break
    ascent.marginal.retune(ascent.point, 2)
    curvature, directions = np.linalg.eigh(np.nan_to_num(step.slopes.information))
    scales = np.maximum(np.abs(curvature), _WIDEST_SD**-2) ** -0.5
    basis = directions * scales
    coupling = np.linalg.eigvalsh(basis.T @ np.nan_to_num(step.slopes.missing) @ basis)[-1]
    return ascent.marginal, Laplace(ascent.point, basis), float(coupling)
