"""Names of parameters, which are the same under every method."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Literal, get_args

#: The default prior of a coefficient is Normal(0, this) for one standard deviation of its column.
COEFFICIENT_SD = 2.5

#: A log ratio can be exponentiated. The last three get intervals that stay in their range.
Kind = Literal[
    "plain", "log_odds_ratio", "log_rate_ratio", "probability", "variance", "correlation"
]
LIMITS: dict[Kind, tuple[float, float]] = dict.fromkeys(get_args(Kind), (-inf, inf)) | {
    "probability": (0, 1),
    "variance": (0, inf),
    "correlation": (-1, 1),
}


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
