"""Names of parameters, which are the same under every method."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy.special import expit, logit

from bayes_me.exceptions import require_choice
from bayes_me.types import Array

#: The default prior of a coefficient is Normal(0, this) for one standard deviation of its column.
COEFFICIENT_SD = 2.5
#: Student's t on so many degrees of freedom is a normal distribution, for any purpose.
MOST_DEGREES = 1000

_ERROR_LAYER = (
    "misclassification",
    "error_var",
    "reliability",
    "correlation",
    "calibration",
    "exposure",
)

#: One name or several. None asks for the default.
Names = Sequence[str] | str | None

#: The kinds of parameter. A log ratio can be exponentiated, and those in `SCALES` have a range.
Kind = Literal[
    "plain",
    "log_odds_ratio",
    "log_rate_ratio",
    "probability",
    "variance",
    "rate",
    "correlation",
    "degrees",
]


class Scale(NamedTuple):
    """The range of a kind of parameter, and the scale on which its estimate is nearly normal.

    ``moved(value, reach)`` is about value + reach, but moved on that scale, and so stays in range.
    ``largest`` is where an estimate stops, if the range goes on but larger values make no
    difference.
    """

    limits: tuple[float, float]
    moved: Callable[[Array, Array], Array]
    largest: float = inf


SCALES: dict[Kind, Scale] = {
    "probability": Scale((0, 1), lambda x, reach: expit(logit(x) + reach / (x * (1 - x)))),
    "variance": Scale(
        (0, inf), lambda x, reach: np.maximum(np.sqrt(x) + reach / (2 * np.sqrt(x)), 0) ** 2
    ),
    "rate": Scale((0, inf), lambda x, reach: x * np.exp(reach / x)),
    "correlation": Scale((-1, 1), lambda x, reach: np.tanh(np.arctanh(x) + reach / (1 - x**2))),
    # The likelihood is flat in large degrees of freedom, and nearly quadratic in their reciprocal.
    "degrees": Scale(
        (0, inf),
        lambda x, reach: 1 / np.maximum(1 / x - reach / x**2, 1 / MOST_DEGREES),
        MOST_DEGREES,
    ),
}
LIMITS: dict[Kind, tuple[float, float]] = {
    kind: SCALES[kind].limits if kind in SCALES else (-inf, inf) for kind in get_args(Kind)
}


def estimate_range(kind: Kind) -> tuple[float, float]:
    """The least and the largest estimate of a kind of parameter. Either is a boundary."""
    low, high = LIMITS[kind]
    return low, min(high, SCALES[kind].largest) if kind in SCALES else high


@dataclass(frozen=True)
class Block:
    """Parameters that share one variable of the PyMC model.

    Attributes
    ----------
    labels
        The variable's coordinate, or None for a scalar.
    bare
        Whether a parameter is named by its label alone, rather than ``variable[label]``.
    """

    variable: str
    labels: tuple[str, ...] | None = None
    kind: Kind = "plain"
    bare: bool = False

    @property
    def dim(self) -> str:
        return f"{self.variable}_term"

    @property
    def names(self) -> tuple[str, ...]:
        if self.labels is None:
            return (self.variable,)
        return self.labels if self.bare else tuple(f"{self.variable}[{x}]" for x in self.labels)


def names_of(blocks: Iterable[Block], kind: Kind | None = None) -> list[str]:
    """The names in these blocks, of one kind if given."""
    return [name for block in blocks if kind in (None, block.kind) for name in block.names]


def kinds_of(blocks: Iterable[Block]) -> list[Kind]:
    return [block.kind for block in blocks for _ in block.names]


def of_response(blocks: Iterable[Block]) -> list[str]:
    """The names in these blocks, without those of the errors and of the true covariates' law."""
    return names_of(block for block in blocks if not block.variable.startswith(_ERROR_LAYER))


def listed(given: Names) -> list[str]:
    return [given] if isinstance(given, str) else [] if given is None else list(given)


def chosen_names(
    blocks: Sequence[Block], given: Names, among: Collection[str] | None = None
) -> list[str]:
    """The given names, checked, or by default those of the response model that are ``among``."""
    if given is None:
        return [name for name in of_response(blocks) if among is None or name in among]
    names = listed(given)
    for name in names:
        require_choice("parameter", name, names_of(blocks))
    return names


def joined(variable: str, blocks: Iterable[Block]) -> Block:
    """One block with the labels of several."""
    return Block(variable, tuple(label for block in blocks for label in block.labels or ()))


def deviation_name(variance: str) -> str | None:
    """What ``priors=`` calls the root of a variance, or None if that is no standard deviation."""
    if variance.startswith(("var_", "error_var")):
        return variance.replace("var", "sd", 1)
    return f"sd_{variance}" if variance.startswith("exposure_") else None
