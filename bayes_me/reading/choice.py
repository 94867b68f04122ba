"""Which of a file's tables to read."""

from collections.abc import Mapping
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
