"""Write the saved fits with dropout. Those here were written by commit da77d0e."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_me as bme

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng, shape = np.random.default_rng(0), (80, 3)
    x = rng.normal(size=(80, 1)) + rng.normal(size=shape)
    w, y = x + rng.normal(size=shape), x + rng.normal(size=(80, 1)) + rng.normal(size=shape)
    subject, visit = np.indices(shape)
    columns = {"id": subject, "t": visit, "w": w, "y": y}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    for name, record in {"reading": w, "response": y}.items():
        leaves = record + rng.logistic(size=shape) / 2 > 1
        has_left = np.cumsum(leaves, axis=1) > leaves
        errors = {"w": bme.Classical(sd=1)}
        model = bme.GLMM(
            "y ~ w + t", data[~has_left.ravel()], subject="id", time="t", errors=errors
        )
        fit = model.fit("corrected", seed=0, progress=False)
        fit.save(Path(__file__).with_name(f"attendance-by-{name}.nc"))
        print(name, fit.summary().loc["w", "estimate"], fit.warnings)
