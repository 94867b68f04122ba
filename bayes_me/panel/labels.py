"""What the text of a label says about its identity, its order and its time."""

import calendar
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_me._types import Array

_DAYS = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "month": 30.44, "year": 365.25}
_UNITS = {
    "minute": "min mins",
    "hour": "h hr hrs",
    "day": "d",
    "week": "w wk wks",
    "month": "m mo mos mon mth mths",
    "year": "y yr yrs",
}
_UNIT_OF = {
    word: unit for unit, words in _UNITS.items() for word in (unit, f"{unit}s", *words.split())
}
_START = {"baseline", "base", "bl", "entry", "enrolment", "enrollment", "start", "birth"}
#: A minus sign counts only where it cannot be a hyphen, as it is in "week-2" and "2-5".
_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?")
#: Words whose order is beyond doubt. Alternatives share a place.
_SCALES = [
    "pre|before|baseline|start during|mid|middle post|after|end|final",
    "first second third fourth fifth sixth seventh eighth ninth tenth",
    "i ii iii iv v vi vii viii ix x",
    "none|no|absent minimal mild|slight|some moderate marked|severe",
    "none|no low medium|mid|middle|moderate|intermediate high",
    "never rarely|seldom sometimes often always",
    "poor fair good excellent",
    "small medium large",
]
_MONTHS = {
    name[:n].lower(): k for k, name in enumerate(calendar.month_name) for n in (3, None) if k
}


def alike(labels: Iterable[Any]) -> list[list[str]]:
    """The groups of labels that differ only in letter case, spaces or a final stop."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            key = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
            groups.setdefault(key, []).append(label)
    return [sorted(group) for group in groups.values() if len(group) > 1]


def times_in(labels: Sequence[str]) -> Array:
    """The time that each label names, in one unit, or NaN where it names none."""
    words = [label.casefold().strip() for label in labels]
    if (dates := _dates(words)) is not None:
        return dates
    if all(word in _MONTHS for word in words) and words != sorted(words):
        months = np.array([_MONTHS[word] for word in words])
        return np.r_[0, np.cumsum(np.diff(months) % 12)].astype(float)  # a study may span years
    numbers = [_NUMBER.findall(word) for word in words]
    units = [
        next((_UNIT_OF[x] for x in re.findall(r"[a-z]+", word) if x in _UNIT_OF), None)
        for word in words
    ]
    is_mixed = len(set(units) - {None}) > 1
    # "Visit 2" beside "Week 6" is on another scale, and so is "Pre 1" beside "Post 1".
    stems = [_NUMBER.sub("", word).strip() for word in words]
    has_unit = any(units)
    one_stem = len({stem for stem, found in zip(stems, numbers, strict=True) if found}) == 1
    times = np.full(len(words), np.nan)
    for place, (word, found, unit) in enumerate(zip(words, numbers, units, strict=True)):
        if timed := re.search(rf"([a-z]+) *({_NUMBER.pattern})\)?$", word):
            found = [timed[2]] if timed[1] in _UNIT_OF else found  # as in "Visit 3 (week 8)"
        if len(found) == 1 and (unit if has_unit else one_stem):
            times[place] = float(found[0]) * (_DAYS[unit] if is_mixed and unit else 1)
        elif word in _START and has_unit:
            times[place] = 0
    return times


def ranks_in(labels: Sequence[str]) -> Array:
    """Numbers that rise as the labels say that they do, or NaN where they do not say."""
    words = [label.casefold().strip() for label in labels]
    if np.isfinite(times := times_in(labels)).sum() > 1:
        return times
    if all(word in _MONTHS for word in words):
        return np.array([_MONTHS[word] for word in words], dtype=float)
    # Bands such as "<5", "5-9" and "10+" go by their first number.
    bands = [
        re.fullmatch(r"([<>]?)=? *(\d+(?:\.\d+)?) *(?:\+|(?:-|to) *[\d.]+)?", x) for x in words
    ]
    found = [
        [float(x[2]) + {"<": -1e-9, ">": 1e-9, "": 0}[x[1]] if x else np.nan for x in bands],
    ]
    for scale in _SCALES:
        places = {word: k for k, place in enumerate(scale.split()) for word in place.split("|")}
        found.append([places.get(word, np.nan) for word in words])
    return np.array(max(found, key=lambda ranks: np.isfinite(ranks).sum()), dtype=float)


def _dates(words: Sequence[str]) -> Array | None:
    """In days. Only spellings that have one meaning count."""
    forms = r"\d{4}-\d\d(-\d\d)?|\d{4} ?q[1-4]|(\d\d? )?[a-z]{3,9}\.? (\d\d?, )?\d{4}"
    if not all(re.fullmatch(forms, word) for word in words):
        return None
    quarters = [re.sub(r" ?q", "Q", word) for word in words]
    stamps = pd.to_datetime(pd.Series(quarters), format="mixed", errors="coerce")
    return None if stamps.isna().any() else (stamps - stamps.min()).dt.days.to_numpy(dtype=float)
