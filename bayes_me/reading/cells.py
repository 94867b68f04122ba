"""Give each column of cells its type."""

import datetime
from collections.abc import Mapping
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.exceptions import DataError
from bayes_me.panel.frame import plain_label
from bayes_me.reading import numbers
from bayes_me.reading.dates import parse_dates
from bayes_me.reading.options import Options

#: "None" is not among them, because it is a grade of many scales.
MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"}
MISSING |= {f".{letter}" for letter in ascii_lowercase}  # of SAS and Stata
_LOGICAL = {"true": True, "false": False}


def typed(cells: pd.DataFrame, options: Options, delimiter: str | None) -> pd.DataFrame:
    """Columns of numbers, dates, logical values or text.

    A sheet's cells may have their types already. The index holds the lines, for the messages.
    """
    absent = {*MISSING, *(code.casefold() for code in options.missing if isinstance(code, str))}
    present = {}
    for name, column in cells.items():
        gaps = [x for x in column.unique() if isinstance(x, str) and x.casefold() in absent]
        present[name] = column[~column.isin(gaps)]
    words = {name: _words(column) for name, column in present.items()}
    marks = {name: numbers.possible_marks(column) for name, column in words.items()}
    if options.decimal:
        marks = {name: [options.decimal] * (options.decimal in x) for name, x in marks.items()}
    columns = {
        name: _column(column, words[name], marks, options, delimiter).reindex(cells.index)
        for name, column in present.items()
    }
    return pd.DataFrame(columns)


def _words(column: pd.Series) -> pd.Series:
    return column[np.array([isinstance(cell, str) for cell in column.tolist()], dtype=bool)]


def _column(
    cells: pd.Series,
    words: pd.Series,
    marks: Mapping[str, list[str]],
    options: Options,
    delimiter: str | None,
) -> pd.Series:
    name = str(cells.name)
    stated, others = options.type_of(name), cells.drop(words.index)
    kinds = set(map(type, others))
    if cells.empty:
        return cells.astype(float)
    if stated == "text" or (stated is None and kinds <= {int} and numbers.is_identifier(words)):
        return cells.map(as_text)
    if stated is None and kinds <= {datetime.datetime, datetime.date}:
        dates = words if words.empty else parse_dates(words, options.dates)
        if dates is not None:
            return pd.to_datetime(pd.concat([dates.astype(object), others])).dt.as_unit("us")
    if marks[name] and kinds <= {int, float}:
        found = numbers.parse(words, numbers.choose_mark(words, marks, delimiter))
        return pd.concat([found.astype(float), others.astype(float)])
    if stated == "number":
        raise _not_numbers(cells.map(as_text), options.decimal)
    text = cells.map(as_text)
    if stated is None and all(word.lower() in _LOGICAL for word in text.unique()):
        return text.str.lower().map(_LOGICAL).astype("boolean")
    return text


def as_text(cell: Any) -> str:
    return str(cell if isinstance(cell, bool) else plain_label(cell))


def _not_numbers(text: pd.Series, decimal: str | None) -> DataError:
    odd = min(
        (text[[not numbers.is_number(cell, mark) for cell in text]] for mark in decimal or ".,"),
        key=len,
    )
    odd = text if odd.empty else odd
    return DataError(
        f"Column {text.name!r} has {odd.iloc[0]!r} on line {odd.index[0]}, which is not a number "
        f"like the others. Correct it, or list it as missing=[{odd.iloc[0]!r}]."
    )
