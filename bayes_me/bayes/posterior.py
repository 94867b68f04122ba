"""What the sampler returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayes_me._types import Array
from bayes_me.parameters import Block


@dataclass(frozen=True)
class Posterior:
    """Draws and their checks.

    Attributes
    ----------
    draws
        (chains, draws) Of the parameters in ``blocks``, which are reported, and in ``nuisance``.
    latent, coords
        The dimensions and the draws of any latent values that were kept, and their labels.
    """

    blocks: tuple[Block, ...]
    nuisance: tuple[Block, ...]
    draws: Mapping[str, Array]
    diagnostics: pd.DataFrame
    warnings: tuple[Warning, ...]
    details: Mapping[str, Any]
    statistics: Mapping[str, Array] = field(default_factory=dict)
    latent: Mapping[str, tuple[Sequence[str], Array]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
