"""The random terms of a formula, as designs and the levels that each row belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_me.data.design import INTERCEPT, Design, build_design, find_patterns, require_full_rank
from bayes_me.data.frame import file_note
from bayes_me.data.new_rows import NEW, label_text
from bayes_me.data.panel import Panel, label_codes, refuse_merged_ids
from bayes_me.data.placeholders import donor_rows
from bayes_me.exceptions import DataError, SpecificationError, listing
from bayes_me.specification.formula import effects_of
from bayes_me.specification.random_terms import RandomTerm
from bayes_me.types import Array

SUBJECT = "subject"
#: A group with one of these names would share a parameter's name with another part of the model.
_TAKEN = (SUBJECT, "between", "within", "residual", "serial", "rho")


@dataclass(frozen=True)
class Grouping:
    """The effects that the levels of one grouping have, from all of the terms that name it.

    Attributes
    ----------
    name
        `SUBJECT`, or the ``keys`` joined by colons.
    labels
        Of the levels, with a tuple for each if there are several keys.
    columns, names
        (effects,) Their places in `Regression.random`, and their names.
    correlated
        The places among the effects of each set that has correlations.
    moments_root
        (effects, effects) R' R is the mean of z z' over the fitted rows of their design z.
    """

    name: str
    keys: tuple[str, ...]
    labels: pd.Index
    columns: Array
    names: tuple[str, ...]
    correlated: tuple[Array, ...]
    moments_root: Array

    @property
    def size(self) -> int:
        return len(self.names)

    def levels_in(self, table: pd.DataFrame) -> Array:
        """(rows,) The level of each row of any table, or `NEW`."""
        if not set(self.keys) <= set(table.columns):
            return np.full(len(table), NEW)
        parts = (x if len(self.keys) > 1 else [x] for x in self.labels)
        known = {tuple(map(label_text, part)): code for code, part in enumerate(parts)}
        rows = zip(*(table[key].astype(object) for key in self.keys), strict=True)
        return np.array([known.get(tuple(map(label_text, row)), NEW) for row in rows])


@dataclass(frozen=True)
class RandomDesign:
    """``designs`` has one for each term. Their columns, side by side, are `Regression.random`."""

    designs: tuple[Design, ...] = ()
    of_subject: Grouping | None = None
    groups: tuple[Grouping, ...] = ()

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return self.groups if self.of_subject is None else (self.of_subject, *self.groups)

    def designs_of(self, grouping: Grouping) -> list[Design]:
        starts = np.cumsum([0, *(len(design.names) for design in self.designs)])
        return [
            x for x, start in zip(self.designs, starts, strict=False) if start in grouping.columns
        ]

    @property
    def columns(self) -> list[str]:
        """Those that its designs read."""
        return list(dict.fromkeys(name for each in self.designs for name in each.terms.columns))


@dataclass(frozen=True)
class Levels:
    """A grouping beyond the subject: its ``labels``, and the (rows,) ``codes`` among those."""

    keys: tuple[str, ...]
    codes: Array
    labels: pd.Index

    @classmethod
    def of(cls, keys: tuple[str, ...], source: pd.DataFrame, panel: Panel) -> "Levels":
        # A placeholder may lack its group, so it has that of a neighbouring visit.
        positions = panel.positions[donor_rows(panel.subject, panel.is_placeholder)]
        codes, labels = [], []
        for key in keys:
            refuse_merged_ids(source[key], file_note(source, "lost", key))
            found = label_codes(source[key].iloc[positions])
            codes.append(found[0])
            labels.append(found[1])
        if len(keys) == 1:
            return cls(keys, codes[0], labels[0].rename(keys[0]))
        distinct, combined = np.unique(np.transpose(codes), axis=0, return_inverse=True)
        parts = [each[column] for each, column in zip(labels, distinct.T, strict=True)]
        return cls(keys, combined.ravel(), pd.MultiIndex.from_arrays(parts, names=keys))

    @property
    def name(self) -> str:
        # A file reads a slash in a variable's name as a path.
        return ":".join(self.keys).replace("/", "_")


def is_within(inner: Array, outer: Array) -> bool:
    """Whether the rows that share a code of ``inner`` also share one of ``outer``."""
    return len(find_patterns(np.column_stack([inner, outer]))[0]) == len(np.unique(inner))


def _coincide(first: Array, second: Array) -> bool:
    return is_within(first, second) and is_within(second, first)


def sort_terms(
    terms: Sequence[RandomTerm], subject: str, source: pd.DataFrame, panel: Panel
) -> tuple[list[RandomTerm], list[tuple[Levels, list[RandomTerm]]]]:
    """The subject's terms, and each other grouping with its own."""
    own, others = list[RandomTerm](), dict[frozenset[str], tuple[Levels, list[RandomTerm]]]()
    for term in terms:
        levels = Levels.of(term.keys, source, panel)
        if subject in term.keys and _coincide(levels.codes, panel.subject):
            own.append(term)
        elif term.keys[-1] == subject and any(x.keys == term.keys[:-1] for x in terms):
            outer = ":".join(term.keys[:-1])
            raise DataError(
                f"The formula nests {subject!r} in {outer!r}, but some ids occur in several of its "
                "levels. If those are different people, give each an id of their own. If people "
                f"move, write (1 | {outer}) + (1 | {subject})."
            )
        else:
            others.setdefault(frozenset(term.keys), (levels, []))[1].append(term)
    seen = {f"the subject, {subject!r}": panel.subject} if panel.n_subjects < panel.n_rows else {}
    for levels, (term, *_) in others.values():
        if levels.name in _TAKEN:
            raise SpecificationError(
                f"The parameters of {term} would be named as those of another part of the model. "
                f"Rename the column {levels.name!r}, or make it the subject=."
            )
        if len(levels.labels) < 2:
            raise DataError(f"In the rows that are used, {term} has one level. Leave it out.")
        for name, codes in seen.items():
            if _coincide(levels.codes, codes):
                raise SpecificationError(
                    f"{term} groups the rows just as {name} does, so the two cannot be told "
                    "apart. Use one column for both."
                )
        seen[repr(levels.name)] = levels.codes
    return own, list(others.values())


def random_design(
    own: Sequence[RandomTerm],
    others: Sequence[tuple[Levels, Sequence[RandomTerm]]],
    panel: Panel,
    frame: pd.DataFrame,
) -> RandomDesign:
    """``frame`` has the rows with a response, at the best record of each error-prone covariate."""
    designs: list[Design] = []

    def grouping(name: str, labels: pd.Index, terms: Sequence[RandomTerm]) -> Grouping:
        start = sum(len(design.names) for design in designs)
        found = [build_design(effects_of(term), frame) for term in terms]
        designs.extend(found)
        names = tuple(name for design in found for name in design.names)
        if repeated := {name for name in names if names.count(name) > 1}:
            raise SpecificationError(
                f"{' + '.join(map(str, terms))} has the effect {listing(repeated)} twice. Keep "
                "one."
                + " A term has an intercept unless it starts with 0 +."
                * (INTERCEPT in repeated)
            )
        values = np.hstack([design.values for design in found])
        require_full_rank(values, names, f"The random term {terms[0]}")
        correlated: list[Array] = []
        for term, design in zip(terms, found, strict=True):
            places = np.array([names.index(name) for name in design.names])
            correlated += [places] if term.is_correlated else list(places[:, None])
        root = np.asarray(np.linalg.qr(values / np.sqrt(len(values)), mode="r"))
        columns = start + np.arange(len(names))
        return Grouping(name, terms[0].keys, labels, columns, names, tuple(correlated), root)

    of_subject = grouping(SUBJECT, panel.subject_labels, own) if own else None
    groups = tuple(grouping(levels.name, levels.labels, terms) for levels, terms in others)
    return RandomDesign(tuple(designs), of_subject, groups)
