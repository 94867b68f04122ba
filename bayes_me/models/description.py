"""The parts of a printout that all models share."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bayes_me.exceptions import counted
from bayes_me.panel.panel import Panel
from bayes_me.results.display import Page, Section


def sections(title: str, parts: Mapping[str, Iterable[str]]) -> Page:
    """A title, and each heading that has lines."""
    found = [Section(heading, list(lines)) for heading, lines in parts.items()]
    return Page(title, [section for section in found if section.lines])


def panel_lines(panel: Panel, missing: Mapping[str, int]) -> Iterator[str]:
    """Counts of subjects and rows, of the gaps in rows that are kept, and of rows that are not."""
    visits = np.bincount(panel.subject)
    each = f"{visits.min()} to {visits.max()}" if np.ptp(visits) else visits[0]
    yield f"{counted(panel.n_subjects, 'subject')}, {counted(panel.n_rows, 'row')} ({each} each)"
    yield from (f"{name} is missing in {counted(n, 'row')}" for name, n in missing.items() if n)
    yield from map(str, panel.dropped)


def statement_lines(priors: Mapping[str, Any]) -> Iterator[str]:
    """The user's own priors."""
    for name, prior in priors.items():
        from bayes_me.models.saved_priors import describe_prior

        yield f"{name} ~ {describe_prior(prior)}"


def fixed_lines(fixed: Mapping[str, float]) -> Iterator[str]:
    return (f"{name} = {value:g}" for name, value in fixed.items())
