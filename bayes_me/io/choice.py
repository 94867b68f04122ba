"""Find a file's tables and columns by name."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeVar

from bayes_me.exceptions import DataError, listing, unknown

Table = TypeVar("Table")


def choose_table(tables: Mapping[str, Table], name: str | None, noun: str) -> Table:
    if not tables:
        raise DataError(f"It has no {noun} with data.")
    if name is None and len(tables) > 1:
        raise DataError(
            f"It has several {noun}s: {listing(tables, 20)}. Name one, as in "
            f"table={next(iter(tables))!r}."
        )
    if name is not None and name not in tables:
        raise DataError(unknown(noun, name, list(tables)))
    return tables[name or next(iter(tables))]


def require_distinct(names: Sequence[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"Several columns are named {listing(repeated)}. Rename all but one.")
