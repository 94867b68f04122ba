"""Names of parameters, which are the same under every method."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal, get_args

from bayes_me.exceptions import require_choice

#: The default prior of a coefficient is Normal(0, this) for one standard deviation of its column.
COEFFICIENT_SD = 2.5
_ERROR_LAYER = ("misclassification", "error_var", "reliability", "calibration", "exposure")

#: One name or several. None asks for the default.
Names = Sequence[str] | str | None

#: A log ratio can be exponentiated. The last four get intervals that stay in their range.
Kind = Literal[
    "plain", "log_odds_ratio", "log_rate_ratio", "probability", "variance", "rate", "correlation"
]
LIMITS: dict[Kind, tuple[float, float]] = dict.fromkeys(get_args(Kind), (-inf, inf)) | {
    "probability": (0, 1),
    "variance": (0, inf),
    "rate": (0, inf),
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


def kinds_of(blocks: Iterable[Block]) -> list[Kind]:
    return [block.kind for block in blocks for _ in block.names]


def of_response(blocks: Iterable[Block]) -> list[str]:
    """The names without those of the errors and of the true covariates' law."""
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
