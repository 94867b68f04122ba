"""What a user can say about a file, where the file does not say it."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayes_me.exceptions import SpecificationError, require_choice, require_count

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Options:
    """The arguments of `read_data`."""

    table: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    header: int | None = None
    missing: Sequence[str | float] = ()
    types: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.table, str | None):
            raise SpecificationError(f"table takes a name, not {self.table!r}.")
        if self.encoding is not None:
            _require_encoding(self.encoding)
        if self.delimiter is not None and not _is_delimiter(self.delimiter):
            raise SpecificationError(f"delimiter takes one character, not {self.delimiter!r}.")
        if self.decimal is not None:
            require_choice("decimal mark", self.decimal, [".", ","])
        if self.dates is not None:
            require_choice("order of dates", self.dates, DATE_ORDERS)
        if self.header is not None:
            require_count("header", self.header)
        if not _is_list(self.missing):
            raise SpecificationError(f"missing takes a list such as [-99], not {self.missing!r}.")
        if not isinstance(self.types, Mapping):
            raise SpecificationError("types takes a type for each name, such as {'site': 'text'}.")
        for name, kind in self.types.items():
            if isinstance(kind, str):
                require_choice(f"type of {name!r}", kind, ["text", "number"])
            elif not (_is_list(kind) and 0 < len(set(kind)) == len(kind)):
                raise SpecificationError(
                    f"The type of {name!r} must be 'text', 'number', or a list that has each "
                    f"category once, not {kind!r}."
                )

    def type_of(self, column: str) -> Any:
        folded = {str(name).casefold(): kind for name, kind in self.types.items()}
        return self.types.get(column, folded.get(column.casefold()))


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(x, str | int | float) for x in value)


def _is_delimiter(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value not in '"\r\n'


def _require_encoding(name: str) -> None:
    try:
        "".encode(codecs.lookup(name).name)
    except (LookupError, TypeError, UnicodeError):
        raise SpecificationError(
            f"Unknown encoding {name!r}. Name one such as 'utf-8', 'cp1252' or 'cp1251'."
        ) from None
