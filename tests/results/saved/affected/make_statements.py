"""Write the saved fits whose data contradict what was stated, and one whose data do not.

Those here were written by commit da77d0e.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_me as bme


def models():
    rng = np.random.default_rng(0)
    x, noise, error = rng.normal(size=(3, 120))
    case = (noise > 0).astype(int)
    data = pd.DataFrame({"y": x + noise / 2, "w": x + error / 2, "x": x, "case": case})
    own = data.assign(x=data["x"].where(data.index < 50))
    validated = {"w": bme.Classical(truth="x")}
    yield "respected", bme.GLMM("y ~ w", own, errors=validated)
    yield "biased", bme.GLMM("y ~ w", own.assign(w=own["w"] + 0.6), errors=validated)
    yield "code", bme.GLMM("y ~ w", own.assign(w=own["w"].mask(own.index < 2, -999)))
    answers = pd.Categorical.from_codes(1 - case, ["Yes", "No"], ordered=True)
    errors = {"case": bme.Misclassified(sensitivity=0.8, specificity=0.95)}
    yield "swapped", bme.GLMM("y ~ case", own.assign(case=answers), errors=errors)
    errors = {"w": bme.Calibrated(truth="x", formula="1 + case", validation=data[:50])}
    yield (
        "recoded",
        bme.GLMM("y ~ w", data[50:].drop(columns="x").eval("case = case + 1"), errors=errors),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, model in models():
        fit = model.fit("mcem", progress=False, seed=0)
        fit.save(Path(__file__).with_name(f"statement-{name}.nc"))
        print(name, fit.summary()["estimate"].iloc[1])
