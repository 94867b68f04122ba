"""Whether fits are of the same data, so that their likelihoods can be compared."""

from collections.abc import Mapping

import numpy as np

from bayes_me.data.rowwise import as_sampled
from bayes_me.exceptions import SpecificationError
from bayes_me.results.fit import Fit


def readings_fingerprint(fit: Fit) -> bytes:
    """Equal if the likelihoods hold the same records of error-prone columns. Empty if none."""
    data = as_sampled(fit.prepared)
    records = [x[~np.isnan(x)] for m in data.continuous for x in (m.readings, m.truth)]
    records += [x for c in data.categorical for x in (c.reading, c.truth)]
    others = [m.external for m in data.continuous] + [c.external for c in data.categorical_columns]
    records += [x for other in others if other is not None for x in (other.readings, other.truth)]
    records += [c.prior_counts for c in data.categorical_columns if c.prior_counts is not None]
    if data.controls is not None:  # row by row, the readings have a pseudo-likelihood
        records.append(np.ones(1))
    return b"".join(x.tobytes() for x in records)


def have_same_responses(fits: Mapping[str, Fit], *, by_subject: bool) -> bool:
    return len({x.prepared.outcome.fingerprint(by_subject=by_subject) for x in fits.values()}) == 1


def require_same_responses(fits: Mapping[str, Fit]) -> None:
    if not any(have_same_responses(fits, by_subject=x) for x in (True, False)):
        raise SpecificationError(
            "These fits are of different responses or rows, so their likelihoods cannot be "
            "compared. A fit drops the rows with a gap in its covariates, and a naive fit those "
            "that lack a reading: drop them from the data for all. A naive fit also leaves out a "
            "response's validated values."
        )
