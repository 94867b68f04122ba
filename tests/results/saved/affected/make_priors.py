"""Write the saved fits with bounded priors. Those here were written by commit da77d0e."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import bayes_me as bme

PRIORS = {
    "priors-overstepped": pm.Truncated.dist(pm.Beta.dist(9, 1), lower=0.5),
    "priors-respected": pm.Truncated.dist(pm.Beta.dist(9, 1), lower=0.5, upper=1),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    x, noise = np.random.default_rng(0).normal(size=(2, 30))
    data = pd.DataFrame({"x": x, "y": x + noise})
    for name, prior in PRIORS.items():
        model = bme.GLMM("y ~ x", data, family="gaussian", priors={"x": prior})
        fit = model.fit(draws=50, chains=2, seed=0, progress=False)
        fit.save(Path(__file__).with_name(f"{name}.nc"))
        print(name, fit.details["divergences"], fit.summary().loc["x", "estimate"])
