"""A program that was written against a release runs on every later one."""

import json
from pathlib import Path

import pytest

from tests.surface import surface

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))

#: Defaults that changed because they gave a wrong result, by method: the argument, then and now.
#: loo() thinned to 1,000 draws, and so disagreed with arviz.loo. loo(1000) still does that.
CORRECTED = {"loo": ("draws", "1000", "None")}


def corrected(name, old):
    """The released arguments, with any default that has been corrected since."""
    argument, then, now = CORRECTED.get(name.rpartition(".")[2], (None, None, None))
    return [[x, kind, now if (x, given) == (argument, then) else given] for x, kind, given in old]


def breaks(old, new):
    """The ways in which a call that fitted the old arguments could fail or change."""
    by_name = {name: (kind, default) for name, kind, default in new}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("positional") and [x[0] for x in new[place : place + 1]] != [name]:
            yield f"{name} has moved"
        elif name not in by_name or by_name[name][0] not in (kind, "positional_or_keyword"):
            yield f"{name} is gone"
        elif default not in ("...", by_name[name][1]):
            yield f"{name} has another default"
    for name, kind, default in new:
        if default == "..." and not kind.startswith("var") and name not in [x[0] for x in old]:
            yield f"{name} is new and required"


@pytest.fixture(scope="module")
def now():
    return surface()


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_and_argument_remains(path, now):
    released = json.loads(path.read_text())
    assert len(released) > 200
    assert sorted(set(released) - set(now)) == []
    released = {name: corrected(name, old) for name, old in released.items() if old}
    broken = {name: [*breaks(old, now[name] or [])] for name, old in released.items()}
    assert {name: found for name, found in broken.items() if found} == {}


def test_the_comparison_sees_each_kind_of_break():
    a, b = ["a", "positional_or_keyword", "..."], ["b", "keyword_only", "1"]
    assert [*breaks([a, b], [a, b, ["c", "keyword_only", "2"]])] == []
    assert [*breaks([a, b], [a])] == ["b is gone"]
    assert [*breaks([a, b], [a, [*b[:2], "2"]])] == ["b has another default"]
    assert [*breaks([a], [["c", *a[1:]], a])] == ["a has moved", "c is new and required"]
