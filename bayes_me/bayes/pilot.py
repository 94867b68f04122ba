"""Before sampling: find the mode, and choose a quadrature rule that is accurate around it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from bayes_me._types import Array
from bayes_me.backend.space import Space
from bayes_me.bayes.density import Density, LogDensity
from bayes_me.bayes.laplace import Laplace, approximate
from bayes_me.target import Target

#: The largest quadrature error that a finished fit may have. See `Pilot.error`.
TOLERANCE = 0.05
#: A rule is judged against the one this many places finer.
_REFERENCE = 2
_FIRST_GUESS = 3


@dataclass(frozen=True)
class Pilot:
    """A density, the position of its rule in ``target.rules``, and its normal approximation."""

    target: Target
    density: Density
    level: int
    laplace: Laplace

    @property
    def rule(self) -> Mapping[str, Array]:
        return self.target.rules[self.level]

    @property
    def size(self) -> int:
        return len(self.laplace.mode)

    def whitened_density(self) -> LogDensity:
        return self.laplace.whiten(self.density.function(self.level))

    @property
    def can_refine(self) -> bool:
        return self.level + _REFERENCE + 1 < len(self.target.rules)

    def error(self, points: Array) -> float:
        """The standard deviation, over posterior points, of the rule's error in the log-density.

        To first order it bounds the shift of every posterior mean, in posterior standard
        deviations. An error that is the same at all points has no effect.
        """
        if len(self.target.rules) == 1:
            return 0.0
        coarse, fine = (self.density.function(self.level + step) for step in (0, _REFERENCE))
        with np.errstate(invalid="ignore"):
            gaps = np.array([fine(point)[0] - coarse(point)[0] for point in points])
        gaps = gaps[np.isfinite(gaps)]
        return float(gaps.std()) if len(gaps) > 1 else np.inf

    def refined_for(self, points: Array) -> "Pilot":
        """With the first rule, from this one on, that has room to spare at these points."""
        pilot = self
        while pilot.can_refine and pilot.error(points) > TOLERANCE / 2:
            pilot = replace(pilot, level=pilot.level + 1)
        return pilot

    def set_rule(self) -> None:
        """Put the rule into the PyMC model."""
        pm.set_data(dict(self.rule), model=self.target.model)


def run_pilot(target: Target, space: Space | None = None) -> Pilot:
    """The result is a function of the model alone: no seed enters."""
    density = Density(target, space)
    level = min(_FIRST_GUESS, len(target.rules) - 1)
    probes = np.random.default_rng(0).normal(size=(12, len(density.start)))
    start = density.start
    while True:
        laplace = approximate(density.function(level), start)
        pilot = Pilot(target, density, 0, laplace).refined_for(laplace.points(probes))
        if pilot.level <= level:
            return pilot
        # A rule that was too coarse may have misplaced the mode.
        level, start = pilot.level, laplace.mode
