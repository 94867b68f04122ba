"""Trials in few or unequal clinics, in which no treatment has an effect."""

import numpy as np
import pandas as pd


def trial(sizes, treated, *, visits=1, sd_clinic=0.5, seed=0):
    """Clinics with so many patients, of which the ``treated`` ones have ``arm`` = 1.

    ``y`` is normal, with a slope of 0.5 in ``x``, whose reading ``w`` has an error of SD 0.5.
    ``yes``, ``count`` and ``grade`` are a binary, a count and an ordinal response.
    """
    rng = np.random.default_rng(seed)
    clinic = np.repeat(np.arange(len(sizes)), np.multiply(sizes, visits))
    n_rows = len(clinic)
    patient, t = np.divmod(np.arange(n_rows), visits)
    x, own = rng.normal(size=n_rows), rng.normal(0, 0.7 * (visits > 1), patient[-1] + 1)
    level = 0.5 * x + rng.normal(0, sd_clinic, len(sizes))[clinic] + own[patient]
    latent = level + rng.logistic(size=n_rows)
    columns = {
        "clinic": clinic, "id": patient, "t": t, "arm": 1 * np.isin(clinic, treated), "x": x,
        "w": x + rng.normal(0, 0.5, n_rows), "y": level + rng.normal(size=n_rows),
        "yes": 1 * (latent > 0), "count": rng.poisson(np.exp(level)),
        "grade": np.digitize(latent, [-0.8, 0.8]),
    }  # fmt: skip
    return pd.DataFrame(columns)
