"""Leave one subject out, by Pareto-smoothed importance sampling."""

import warnings
from typing import Any

import numpy as np

from bayes_me._types import Array
from bayes_me.backend.compat import as_inference_data, import_arviz
from bayes_me.exceptions import ConvergenceWarning, counted, emit, listing
from bayes_me.results.inference_data import labelled
from bayes_me.results.postfit import Observed


def leave_one_subject_out(loglik: Array, observed: Observed) -> Any:
    """ArviZ's result, from the (draws, subjects) log-likelihood. A subject needs a response."""
    subjects = np.unique(observed.panel.subject[observed.rows])
    labels = observed.panel.subject_labels[subjects]
    group = labelled({"responses": (["subject"], loglik[None, :, subjects])}, {"subject": labels})
    data = as_inference_data({"posterior": group, "log_likelihood": group})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Pareto")
        # The draws are spread over the chains, which leaves them nearly independent.
        result = import_arviz().loo(data, pointwise=True, reff=1.0)
    if (high := ~(np.asarray(result.pareto_k) <= result.good_k)).any():
        emit(
            ConvergenceWarning(
                f"Leaving one out is unreliable for {counted(int(high.sum()), 'subject')} "
                f"({listing(labels[high])}), whose Pareto k is above {result.good_k:.2g}: the "
                "posterior changes too much without them. Check their data, and raise draws=."
            )
        )
    return result
