"""What an estimator needs to know about a model: graphs and arrays, never the model's class."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_me._types import Array, Tensor
from bayes_me.exceptions import listing, weakly_determined
from bayes_me.parameters import Block


@dataclass(frozen=True)
class Watch:
    """Parameters that the data should determine.

    Attributes
    ----------
    values
        The parameters, scaled so that a standard error above one means that they do not.
    cause
        When that happens, to end the sentence "That is ...".
    prior_sd
        That of the values under their default prior, whose centre is zero.
    """

    names: tuple[str, ...]
    values: Tensor
    cause: str
    prior_sd: float

    def posterior_spread(self, draws: Array) -> Array:
        """Above one if the (chains, draws, values) are wide, or are narrow only because the prior
        holds them back: it then moves their mean by mean x variance / prior variance."""
        sd = draws.std(axis=(0, 1))
        return sd * np.maximum(1, np.abs(draws.mean(axis=(0, 1))) / self.prior_sd**2)


def weak_warnings(
    watches: Sequence[Watch], spreads: Sequence[Array], consequence: str
) -> list[Warning]:
    """One warning for each cause, from the standard errors of the watched values."""
    weak: dict[str, list[str]] = {}
    for watch, spread in zip(watches, spreads, strict=True):
        for name, value in zip(watch.names, spread, strict=True):
            if value > 1:
                weak.setdefault(watch.cause, []).append(name)
    return [
        weakly_determined(
            names,
            f"The data say little about {listing(names, 10)}. {consequence}",
            f"That is {cause}. Hold the value with fixed=, fit by NUTS with priors= that you "
            "believe, or simplify the model.",
        )
        for cause, names in weak.items()
    ]


@dataclass(frozen=True)
class CompleteData:
    """A likelihood with latent values, as a graph of the variables of a PyMC model.

    Attributes
    ----------
    loglik
        (subjects, draws) The joint log-density of a subject's data and noise. Its integral over the
        noise is the subject's likelihood.
    noise
        (coordinates, draws) An input: the latent values, in variables that are roughly standard
        normal given the data. There are no coordinates if the likelihood has a closed form.
    owner
        (coordinates,) The subject of each.
    tuning
        Inputs that adjust those variables without changing the integral, with their first values.
    retuned
        Better values for them, given parameters and standard normal noise.
    latent, held
        By name, the latent values in their own units, if they were asked for, and from such to the
        terms of ``loglik`` that hold the response model's parameters.
    readings
        The part of the total log-likelihood that is the density of error-prone readings.
    statistics
        (subjects, draws) By name, values whose totals are reported, as expected given the data.
    successor, superseded
        The same likelihood in other variables, with the same tuning, and whether the parameters
        have reached values where those serve better.
    """

    loglik: Tensor
    noise: Tensor
    owner: Array
    tuning: Mapping[Tensor, Array] = field(default_factory=dict)
    retuned: Sequence[Tensor] = ()
    latent: Mapping[str, Tensor] = field(default_factory=dict)
    held: Callable[[Mapping[str, Tensor]], Tensor] | None = None
    readings: Tensor = 0.0
    statistics: Mapping[str, Tensor] = field(default_factory=dict)
    successor: Callable[[], "CompleteData"] | None = None
    superseded: Tensor = 0


@dataclass(frozen=True)
class Target:
    """A PyMC model, and how to start, refine and report it.

    Attributes
    ----------
    blocks
        The variables that the summary reports.
    nuisance
        Other variables that the likelihood needs.
    start
        Starting values of free variables, by name. The others start at their prior's centre.
    rules
        Values for the model's ``pm.Data``, one set for each quadrature rule from coarse to fine.
    complete
        The likelihood, if the model holds only the parameters.
    latent_dims
        The dimensions of each of its latent values, among the model's coordinates.
    """

    model: Any
    blocks: tuple[Block, ...]
    start: Mapping[str, Array] = field(default_factory=dict)
    rules: Sequence[Mapping[str, Array]] = ({},)
    watches: Sequence[Watch] = ()
    complete: CompleteData | None = None
    latent_dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    nuisance: tuple[Block, ...] = ()
