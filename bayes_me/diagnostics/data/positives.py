"""Which of two categories counts as positive, and whether their labels agree."""

from collections.abc import Iterator, Sequence
from typing import Any

from bayes_me.data.columns.categories import find_levels
from bayes_me.exceptions import DataWarning
from bayes_me.model.prepared import Prepared
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.specification.misclassified import Misclassified
from bayes_me.specification.polarity import is_reversed


def event_of(data: Prepared) -> str | None:
    """What a binary response's model gives the chance of, as in ``y = Yes``."""
    response = data.response
    return None if response.event is None else f"{response.name} = {response.event}"


def swapped_accuracies(data: Prepared) -> list[Readings]:
    """The columns whose sensitivity, by their labels, was taken for their specificity."""
    errors = data.specification.errors
    return [
        readings
        for readings in data.with_positive_category
        if has_swapped_accuracies(readings, errors[readings.name])
    ]


def has_swapped_accuracies(readings: Readings, error: Misclassified) -> bool:
    """Whether the category that counts as positive by default is labelled like "No"."""
    order_matters = error.positive is None and bool(error.sensitivity != error.specificity)
    return order_matters and is_reversed(readings.levels)


def positive_warnings(data: Prepared) -> Iterator[Warning]:
    """Warn where the higher category is taken as positive by default, and is labelled like "No"."""
    swapped = {readings.name: readings.levels for readings in swapped_accuracies(data)}
    yield from (swap_warning(name, levels) for name, levels in swapped.items())
    name = data.response.name
    error = data.specification.errors.get(name)
    if event_of(data) is None or name in swapped or getattr(error, "positive", None) is not None:
        return
    column = data.panel.frame[name][data.response.used]
    levels = [level for level in find_levels(column) if column.eq(level).any()]
    if is_reversed(levels):
        yield _event_warning(name, levels, has_error=error is not None)


def swap_warning(name: str, levels: Sequence[Any]) -> Warning:
    low, high = levels
    return DataWarning(
        f"The positive category of {name!r} is {high!r}, because it is the higher, so the "
        f"sensitivity is taken as the chance that a true {high!r} is read rightly. By the labels, "
        "that swaps the sensitivity and the specificity, which biases the estimates. Add "
        f"positive={low!r} to its Misclassified, or positive={high!r} if that is meant."
    )


def _event_warning(name: str, levels: Sequence[Any], *, has_error: bool) -> Warning:
    low, high = levels
    column = name if name.isidentifier() else f"`{name}`"
    advice = (
        f"Add positive={low!r} to its Misclassified, or positive={high!r}"
        if has_error
        else f"Write I({column} == {low!r}) left of ~, or I({column} == {high!r})"
    )
    return DataWarning(
        f"The event is {name} = {high}, because that is the higher category. Every effect is on "
        f"the chance of {high!r}, and has the opposite sign for {low!r}. {advice} if that is meant."
    )
