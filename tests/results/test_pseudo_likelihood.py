"""A fit that takes a misclassified covariate row by row does not pass for a maximum likelihood."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme


@pytest.fixture(scope="module")
def fits():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(120), 3)
    x = rng.random(360) < rng.beta(2, 2, 120)[subject]
    data = pd.DataFrame(
        {"id": subject, "w": x ^ (rng.random(360) < 0.1), "z": rng.normal(size=360)}
    )
    data["y"] = x + rng.normal(size=360)
    errors = {"w": bme.Misclassified(sensitivity=0.9, specificity=0.9)}
    model = bme.GLMM("y ~ w + z", data, subject="id", errors=errors, covariance=None)
    models = {"rowwise": model, "joint": model.replace(likelihood="joint"), "naive": model.naive()}
    return {label: x.fit("mcem", seed=1, progress=False) for label, x in models.items()}


def test_the_printout_says_what_was_maximised(fits):
    for text in (str(fits["rowwise"]), fits["rowwise"]._repr_html_()):
        assert "Maximum pseudo-likelihood" in text
        assert "Log pseudo-likelihood" in text
        assert not any(x in text for x in ("Maximum likelihood", "Log-likelihood", "AIC"))
    for label in ("joint", "naive"):
        assert "Maximum likelihood" in str(fits[label])
        assert f"AIC {fits[label].aic:.1f}" in str(fits[label])
        assert "pseudo" not in str(fits[label])


def test_it_has_no_aic_and_no_likelihood_ratio(fits):
    fit = fits["rowwise"]
    with pytest.warns(bme.SpecificationWarning, match="has no AIC"):
        assert np.isnan(fit.aic)
    assert np.isfinite([fit.loglik, fit.loglik_given_readings, fit.n_parameters]).all()
    with pytest.warns(bme.SpecificationWarning, match="'rowwise' takes .* has no AIC"):
        basis = bme.compare(fits).aic()["basis"]
    assert basis.str.contains("pseudo-likelihood").tolist() == [True, False, False]
    with pytest.raises(bme.SpecificationError, match="needs a true likelihood"):
        fit.summary(interval="profile")
    with pytest.raises(bme.SpecificationError, match="needs a true likelihood"):
        bme.compare(fits).lrt()


def test_the_manual_has_users_report_a_pseudo_likelihood():
    lines = (Path(__file__).parents[2] / "docs" / "reporting.md").read_text().splitlines()
    for method in ("mcem", "nuts"):
        rows = [
            line for line in lines if line.startswith(f'| `"{method}"`') and "row by row" in line
        ]
        assert len(rows) == 1
        assert "pseudo-likelihood" in rows[0]
