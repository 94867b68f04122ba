"""The log-density of a PyMC model, as a function of one unconstrained vector."""

from collections.abc import Callable

import pytensor.tensor as pt

from bayes_me._types import Array
from bayes_me.backend.program import simplified
from bayes_me.backend.space import Space
from bayes_me.backend.tape import Tape
from bayes_me.target import Target

#: From a point to the log-density and its gradient.
LogDensity = Callable[[Array], tuple[float, Array]]


def log_density_of(tape: Tape) -> LogDensity:
    """From a tape of the value and then the gradient. Give each thread its own."""
    run = tape.runner()

    def density(point: Array) -> tuple[float, Array]:
        result = run(point)
        return result[0], result[1:]

    return density


class Density:
    """The log posterior with its gradient, under each quadrature rule."""

    def __init__(self, target: Target, space: Space | None = None) -> None:
        space = space or Space(target)
        self._rules, self.start = target.rules, space.start
        logp = space.log_density()
        inputs = [space.point, *(target.model[name] for name in self._rules[0])]
        self._graph = simplified(
            inputs, [logp, pt.grad(logp, space.point, disconnected_inputs="ignore")]
        )
        self._tapes: dict[int, Tape] = {}

    def function(self, level: int) -> LogDensity:
        """The density under ``target.rules[level]``. Give each thread its own."""
        if level not in self._tapes:
            self._tapes[level] = Tape(self._graph, [self.start], list(self._rules[level].values()))
        return log_density_of(self._tapes[level])
