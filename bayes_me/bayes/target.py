"""What the sampler needs to know about a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayes_me._types import Array
from bayes_me.parameters import Block


@dataclass(frozen=True)
class Target:
    """A PyMC model, and how to start, refine and report it.

    Attributes
    ----------
    blocks
        The variables that the summary reports.
    start
        Starting values of free variables, by name. The others start at their prior's centre.
    rules
        Values for the model's ``pm.Data``, one set for each quadrature rule from coarse to fine.
    prior_sd
        The default prior's standard deviation, for parameters that the data should determine.
    """

    model: Any
    blocks: tuple[Block, ...]
    start: Mapping[str, Array] = field(default_factory=dict)
    rules: Sequence[Mapping[str, Array]] = ({},)
    prior_sd: Mapping[str, float] = field(default_factory=dict)
