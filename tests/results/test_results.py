import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_me as bme
from tests.helpers import VALIDATED, ignoring, ordinal, short_nuts

TERMS = ["W[T.1]", "W[T.2]", "treatment", "C(visit)[T.2]", "C(visit)[T.3]"]


@pytest.fixture(scope="module")
def fits(_small_study):
    model = ordinal(_small_study.data)
    return {
        "bayes": short_nuts(model),
        "gee2": model.fit("gee2"),
        "naive": model.naive().fit("gee2"),
    }


def test_a_posterior_summary_describes_the_draws_that_arviz_reads(fits):
    fit = fits["bayes"]
    draws = fit.idata.posterior["coefficient"].sel(coefficient_term="treatment").values
    row = fit.summary(level=0.8).loc["treatment"]
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.1, 0.9])]
    np.testing.assert_allclose(row[["estimate", "se", "lower", "upper"]], expected)
    theirs = az.summary(fit.idata, round_to="none").loc["coefficient[treatment]"]
    np.testing.assert_allclose(
        row[["r_hat", "ess_bulk"]], theirs[["r_hat", "ess_bulk"]].astype(float)
    )
    assert fit.cov.loc["treatment", "treatment"] == pytest.approx(row.se**2)


def test_a_frequentist_summary_has_wald_intervals_and_tests(fits):
    table = fits["gee2"].summary(level=0.9)
    np.testing.assert_allclose(table.se, np.sqrt(np.diag(fits["gee2"].cov)))
    freedom = [fits["gee2"].details["df"][name] for name in table.index]
    expected = stats.t.interval(0.9, freedom, table.estimate, table.se)
    np.testing.assert_allclose([table.lower, table.upper], expected, atol=1e-4)
    plain = fits["gee2"].model.fit("gee2", se="paper").summary(level=0.9)
    expected = stats.norm.interval(0.9, plain.estimate, plain.se)
    np.testing.assert_allclose([plain.lower, plain.upper], expected)
    np.testing.assert_allclose(plain.p_value, stats.chi2.sf((plain.estimate / plain.se) ** 2, 1))
    with pytest.raises(bme.SpecificationError, match="level"):
        fits["gee2"].summary(95)


def test_intervals_of_rates_stay_inside_the_unit_interval(small):
    with ignoring(bme.IdentificationWarning):
        rates = ordinal(small, errors=VALIDATED).fit("gee2").summary().filter(like="->", axis=0)
    assert (rates.estimate - 1.96 * rates.se).min() < 0 <= rates.lower.min()


@pytest.mark.parametrize("label", ["bayes", "gee2"])
def test_odds_ratios(fits, label):
    ratios, table = fits[label].odds_ratios(), fits[label].summary().loc[TERMS]
    columns = ["estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(ratios[columns], np.exp(table[columns]))
    np.testing.assert_allclose(ratios.se, np.exp(table.estimate) * table.se)


def test_a_comparison_lines_fits_up_by_name(fits):
    comparison = bme.compare(fits, truth={"treatment": -0.69})
    table = comparison.table
    assert list(table.index) == ["S>=1", "S>=2", *TERMS, "association[Intercept]", "attenuation"]
    assert table.loc["W[T.2]", ("naive", "se")] == fits["naive"].summary().se["W[T.2]"]
    assert table["gee2"].loc["attenuation"].isna().all()
    assert table["truth"].dropna().to_dict() == {"treatment": -0.69}
    assert f"{fits['gee2'].summary().estimate['treatment']:.3f} (" in repr(comparison)


def test_the_forest_plot_draws_the_table(fits):
    comparison = bme.compare(fits)
    axes = comparison.plot(["treatment", "W[T.1]"])
    assert [label.get_text() for label in axes.get_yticklabels()] == ["treatment", "W[T.1]"]
    rows = comparison.table["naive"].loc[["treatment", "W[T.1]"]]
    np.testing.assert_allclose(axes.lines[-1].get_xdata(), rows.estimate)
    ends = np.array(axes.collections[-1].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, rows[["lower", "upper"]])
    assert len(comparison.plot().get_yticks()) == 5


def test_compare_refuses_what_is_not_a_dict_of_fits(fits):
    with pytest.raises(bme.SpecificationError, match="dict of fits"):
        bme.compare(list(fits.values()))
    with pytest.raises(bme.SpecificationError, match="not a fit"):
        bme.compare({"model": fits["gee2"].model})
    with pytest.raises(bme.SpecificationError, match="Did you mean 'treatment'"):
        bme.compare(fits).plot(["treatmnt"])
