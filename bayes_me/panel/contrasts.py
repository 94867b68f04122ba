"""The changes of one column that a marginal effect compares."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_me._types import Array
from bayes_me.panel.design import build_design
from bayes_me.panel.formula import Terms
from bayes_me.panel.frame import plain_label

#: A derivative is a difference over this share of the column's standard deviation.
STEP = 1e-4
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Contrast:
    """The effect is (the mean at ``high`` - the mean at ``low``) / ``width``, row by row."""

    name: str
    low: pd.DataFrame
    high: pd.DataFrame
    width: Array | float = 1.0


def contrasts(terms: Terms, frame: pd.DataFrame, name: str) -> Iterator[Contrast]:
    """Each level against the first, or the change per unit of a number.

    A number that the formula cuts into steps has no slope, so it goes from quartile to quartile,
    or from end to end if no step lies between those.
    """
    column = frame[name]

    def at(value: Any) -> pd.DataFrame:
        return frame.assign(**{name: pd.Series(value, frame.index, column.dtype).array})

    levels = column.drop_duplicates().sort_values().tolist()
    is_number = column.dtype == float
    is_stepped = name in terms.stepped
    if not is_number or name in terms.categorical or (is_stepped and len(levels) <= _MOST_LEVELS):
        stem = f"C({name})" if name in terms.categorical else name
        for level in levels[1:]:
            yield Contrast(f"{stem}[T.{plain_label(level)}]", at(levels[0]), at(level))
    elif is_stepped:
        low, high = column.quantile([0.25, 0.75], interpolation="nearest")
        own = build_design(terms.free_of(set(terms.columns) - {name}), frame).values
        if np.array_equal(*(own[(column == end).argmax()] for end in (low, high))):
            low, high = levels[0], levels[-1]
        yield Contrast(f"{name}[{low:.4g}->{high:.4g}]", at(low), at(high))
    elif len(levels) == 2:
        yield Contrast(name, at(levels[0]), at(levels[1]), levels[1] - levels[0])
    elif len(levels) > 2:
        # A spline or a logarithm may have no value beyond the data.
        steps = STEP * column.std() * np.array([[-1], [1]])
        low, high = np.clip(column.to_numpy() + steps, levels[0], levels[-1])
        yield Contrast(name, at(low), at(high), high - low)
