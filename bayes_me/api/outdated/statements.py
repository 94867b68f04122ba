"""Faults of older saved fits that concern error statements that the data contradict."""

from collections.abc import Iterator

from bayes_me.api.model import Model
from bayes_me.results.fit import Fit


def faults(fit: Fit[Model]) -> Iterator[str]:
    yield from ()
