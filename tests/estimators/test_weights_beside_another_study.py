"""A row of ``validation=`` counts as a subject of average weight, whatever the weights' scale."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme


def study(n, seed, sd, wrong):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=n), rng.random(n) < 0.4
    columns = {"x": x, "w": rng.normal(x, sd), "group": 1.0 * group}
    columns["read"] = 1.0 * (group ^ (rng.random(n) < wrong))
    return pd.DataFrame(columns | {"y": x + group + rng.normal(size=n)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [("w", "corrected"), ("w", "mcem"), ("read", "corrected"), ("read", "mcem")]
)
def test_weights_are_copies_if_the_other_study_is_copied_by_their_mean(name, method):
    own, other = study(300, 0, 0.5, 0.1), study(100, 1, 0.7, 0.15)
    own.loc[100:, ["x", "group"]] = np.nan
    own["weight"] = np.resize([1, 3], len(own))
    copied = own.loc[own.index.repeat(own["weight"])].reset_index(drop=True)

    def estimates(data, table, **options):
        kind, truth = (bme.Classical, "x") if name == "w" else (bme.Misclassified, "group")
        errors = {name: kind(truth=truth, validation=table)}
        fit = bme.GLMM(f"y ~ {name}", data, errors=errors, **options).fit(method, progress=False)
        return fit.summary()["estimate"]

    weighted = estimates(own, other, weights="weight")
    scaled = estimates(own.assign(weight=1000 * own["weight"]), other, weights="weight")
    np.testing.assert_allclose(scaled, weighted, atol=1e-6)
    twice = pd.concat([other, other], ignore_index=True)
    np.testing.assert_allclose(estimates(copied, twice), weighted, atol=1e-4)
    assert (estimates(copied, other) - weighted).abs().max() > 5e-3


def test_the_manual_says_so():
    page = (Path(__file__).parents[2] / "docs" / "random-effects.md").read_text()
    section = " ".join(page.split("## Weights")[1].split("\n## ")[0].split())
    assert "row of `validation=` counts as one subject of average weight" in section
