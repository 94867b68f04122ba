"""Write the saved fits with ``%in%``, and with a variance that is at zero or not determined.

Those here were written by commit da77d0e.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_me as bme

NESTED = bme.Cholesky(innovation="1 + t %in% g")
MODELS = {
    "nested-in": ("y ~ np.abs(`my x`) + t %in% g + (1 | id)", {}),
    "nested-in-covariance": ("y ~ t", {"covariance": NESTED}),
    "nested-in-fixed": ("y ~ t %in% g", {"fixed": {"g[T.b]": 1}}),
    "nested-with-margin": ("y ~ t %in% g + z + g", {}),
    "variance-undetermined": ("y ~ t + (1 + t | id)", {}),
    "variance-at-zero": ("alternating ~ t", {}),
}


def table():
    rng, (subject, t) = np.random.default_rng(0), np.indices((30, 2)).reshape(2, -1)
    x, z, noise = rng.normal(size=(3, 60))
    y = 2 * (subject % 2) + t + rng.normal(size=30)[subject] + noise
    columns = {"id": subject, "t": t, "g": np.array(["a", "b"])[subject % 2], "my x": x, "z": z}
    return pd.DataFrame(columns | {"y": y, "alternating": (2 * t - 1) * x[2 * subject] + noise / 3})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, (formula, options) in MODELS.items():
        model = bme.GLMM(formula, table(), subject="id", time="t", **options)
        fit = model.fit("mcem", seed=0, progress=False)
        fit.idata = fit.idata.isel(draw=slice(5))  # for a small file
        fit.save(Path(__file__).with_name(f"{name}.nc"))
        print(name, fit.summary()["estimate"].to_dict(), fit.warnings)
