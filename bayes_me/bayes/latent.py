"""Sample parameters and latent values together, for a model that supplies a `CompleteData`."""

import numpy as np
import pytensor.tensor as pt

from bayes_me._types import Array
from bayes_me.backend.program import Program, stabilised
from bayes_me.backend.space import Space
from bayes_me.backend.tape import Tape
from bayes_me.bayes.density import LogDensity, log_density_of
from bayes_me.bayes.laplace import Laplace, precision_at
from bayes_me.marginal.ascent import Ascent
from bayes_me.marginal.likelihood import Marginal
from bayes_me.target import CompleteData

_DRAWS, _ITERATIONS, _CLOSE = 32, 40, 0.5
#: No standardised parameter is given more room than this, whatever the curvature says.
_WIDEST_SD = 2.5


class LatentPilot:
    """The density in variables that are all roughly standard normal, the parameters first.

    The parameters are whitened by their *marginal* posterior. With the conditional one, the sampler
    would take small steps along the very directions that the latent values leave open. The result
    is a function of the model alone: no seed enters.
    """

    def __init__(self, complete: CompleteData, space: Space) -> None:
        log_prior = space.log_density()
        # Flat priors do not depend on the point.
        slope = pt.grad(log_prior, space.point, disconnected_inputs="ignore")
        prior_outputs = [log_prior, stabilised(slope)]
        function = space.function([], prior_outputs)

        def density(point: Array) -> tuple[float, Array]:
            value, gradient = function(point)
            return float(value), gradient

        marginal = Marginal(complete, space, np.random.default_rng(0))
        ascent = Ascent(marginal, _DRAWS, lambda x: (*density(x), precision_at(density, x)))
        for _ in range(_ITERATIONS):
            step = ascent.step()
            if step.stuck or step.distance < _CLOSE:
                break
        marginal = self.marginal = ascent.marginal
        complete = marginal.complete
        marginal.retune(ascent.point, 2)
        curvature, directions = np.linalg.eigh(np.nan_to_num(step.slopes.information))
        scales = np.maximum(np.abs(curvature), _WIDEST_SD**-2) ** -0.5
        self.laplace = Laplace(ascent.point, directions * scales)
        self.size = len(space.start) + len(complete.owner)

        whitened, basis = space.point.type(), self.laplace.basis
        loglik, score, by_noise = marginal.outputs
        outputs = [loglik.sum() + log_prior, pt.dot(score + prior_outputs[1], basis), by_noise]
        point = self.laplace.mode + pt.dot(basis, whitened)
        self._tape = Tape(
            Program([whitened, *marginal.inputs], outputs, space.givens | {space.point: point}),
            [np.zeros_like(space.start), np.zeros((len(complete.owner), 1))],
            [np.ones((len(step.weighed.loglik), 1)), *marginal.tuning],
        )

    def latent_values(self, points: Array, noise: Array) -> dict[str, Array]:
        """The latent values in their own units, from (chains, draws, dimension) arrays."""
        marginal, latent = self.marginal, self.marginal.complete.latent
        inputs = [marginal.complete.noise, *marginal.complete.tuning]
        program = marginal.space.program(inputs, [values[..., 0] for values in latent.values()])
        tape = Tape(program, [points[0, 0], noise[0, 0, :, None]], marginal.tuning)
        return dict(zip(latent, tape.over(points, noise), strict=True))

    def whitened_density(self) -> LogDensity:
        return log_density_of(self._tape)
