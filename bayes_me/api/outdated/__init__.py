"""Which saved fits hold a result that has since been corrected.

Each module has one subject, and a function ``faults(fit)``. It gets a fit of format version 5 or
earlier, whose model has been built again by today's code. For each fault that reached that fit, it
yields a phrase that completes "The version that made this fit ...".
"""

from collections.abc import Iterator

from bayes_me.api.model import Model
from bayes_me.api.outdated import (
    attendance,
    boundaries,
    dropout,
    formulas,
    priors,
    sandwiches,
    statements,
    time,
)
from bayes_me.exceptions import SpecificationWarning
from bayes_me.results.fit import Fit

_LAST_AFFECTED_VERSION = 5


def reasons_to_fit_again(fit: Fit[Model], version: int) -> Iterator[Warning]:
    """A warning for each corrected fault that reached a fit saved in this format version."""
    if version > _LAST_AFFECTED_VERSION:
        return
    for subject in (
        attendance,
        dropout,
        time,
        sandwiches,
        statements,
        formulas,
        boundaries,
        priors,
    ):
        for fault in dict.fromkeys(subject.faults(fit)):
            yield SpecificationWarning(
                f"The version that made this fit {fault}. Its numbers are shown as they were "
                "saved, and may be wrong. Fit fit.model again."
            )
