"""Comparisons of shuffled tables, and what is said of an undetermined variance."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from tests.helpers import NOISY, glmm, ignoring, mcem, mixed_errors_panel, quietly

SAVED = Path(__file__).parent / "saved" / "affected"


def shuffled(table):
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize(
    ("small", "large", "options"),
    [
        ("y ~ x", "y ~ x + z", {}),
        ("y ~ x + (1 | id)", "y ~ x + z + (1 | id)", {}),
        ("y ~ x", "y ~ x + (1 | id)", {}),
        ("event ~ t", "event ~ C(t) + z", {"family": "bernoulli"}),
        ("y ~ w", "y ~ w + z", {"errors": {"w": NOISY}}),
    ],
)
def test_the_order_of_the_rows_does_not_change_a_comparison(small, large, options):
    data = mixed_errors_panel().assign(event=lambda d: d["y"] > 0)
    first = mcem(bme.GLMM(small, data, **options))
    same, other = (
        bme.compare({"small": first, "large": mcem(bme.GLMM(large, table, **options))})
        for table in (data, shuffled(data))
    )
    pd.testing.assert_frame_equal(other.lrt(), same.lrt(), atol=1e-3)
    pd.testing.assert_frame_equal(other.aic(), same.aic(), atol=1e-3)


def test_the_same_values_on_other_rows_are_still_refused():
    data = mixed_errors_panel().assign(y=lambda d: d["y"] > 0)
    options = {"family": "bernoulli"}
    fit = mcem(bme.GLMM("y ~ x + z", data, **options))
    other = mcem(bme.GLMM("y ~ x", data.assign(y=shuffled(data)["y"]), **options))
    with pytest.raises(bme.SpecificationError, match="different responses or rows"):
        bme.compare({"small": other, "large": fit}).lrt()

    # Each model drops one event, and they have no covariate in common to show that.
    events = data.index[data["y"]]
    data.loc[events[0], "x"] = data.loc[events[-1], "z"] = np.nan
    with ignoring(bme.DataWarning):
        fits = {name: mcem(bme.GLMM(f"y ~ {name}", data, **options)) for name in ("x", "z")}
    with pytest.raises(bme.SpecificationError, match="different responses or rows"):
        bme.compare(fits).aic()


def test_a_comparison_draws_its_odds_ratios():
    data = mixed_errors_panel(kind="bernoulli")
    formulas = {"crude": "y ~ x", "adjusted": "y ~ x + z"}
    fits = {k: mcem(bme.GLMM(formula, data, family="bernoulli")) for k, formula in formulas.items()}
    comparison = bme.compare(fits, truth={"x": 0.6})
    ax = comparison.plot.odds_ratios()
    assert ax.get_xscale() == "log"
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "z"]
    for line, fit in zip(ax.lines[1:], fits.values(), strict=True):
        expected = np.exp(fit.summary()["estimate"].reindex(["x", "z"]))
        np.testing.assert_allclose(line.get_xdata(), expected)
    assert ax.collections[-1].get_segments()[0][0, 0] == pytest.approx(np.exp(0.6))
    with pytest.raises(bme.SpecificationError, match="not log rate ratios"):
        comparison.plot.rate_ratios()


@pytest.mark.parametrize(
    ("effects", "n_visits"), [("1 + t", 2), ("1 + C(t)", 3)], ids=["slope", "visits"]
)
def test_variances_that_the_design_cannot_tell_apart_are_not_on_a_boundary(effects, n_visits):
    """With as many effects as visits, they and the residual have one parameter too many."""
    fit = quietly(glmm(mixed_errors_panel(150, n_visits), f"y ~ t + ({effects} | id)"), "mcem")
    (undetermined,) = (text for text in fit.warnings if "do not determine" in text)
    for name in fit.summary().filter(like="var_", axis=0).index:
        assert repr(name) in undetermined
    assert not any("boundary of its range" in text for text in fit.warnings)


def test_an_older_fit_that_said_so_says_to_fit_again():
    with pytest.warns(bme.SpecificationWarning, match=r"var_subject\[t\].* on a boundary"):
        bme.load(SAVED / "variance-undetermined.nc")
    (warning,) = bme.load(SAVED / "variance-at-zero.nc").warnings
    assert "'var_subject' is on the boundary" in warning
