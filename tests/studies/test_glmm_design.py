import numpy as np
import pytest
import statsmodels.api as sm

from bayes_me.model.names import parameter_names
from bayes_me.studies import simulate_cohort, simulate_glmm
from tests.helpers import largest, mcem

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("design", ["eq13", "model1", "model2", "model3"])
def test_a_gaussian_fit_of_each_design_recovers_its_truth(design):
    study = simulate_glmm(1500, design=design, family="gaussian", dropout=0.3, seed=0)
    table = mcem(study.model()).summary().loc[study.truth.index].query("se != 0")
    assert largest((table["estimate"] - study.truth[table.index]) / table["se"]) < 3.5


def test_the_last_effect_regresses_on_the_earlier_ones_as_in_model_2():
    study = simulate_glmm(40_000, 4, design="model2", seed=0)
    u = study.latent["u"].to_numpy().reshape(-1, 4)[20_000:]
    fit = sm.OLS(u[:, 3], u[:, 2::-1]).fit()
    np.testing.assert_allclose(fit.params, [1, 1.9, 3.2], atol=0.04)
    assert fit.scale == pytest.approx(np.exp(0.3), rel=0.04)


@pytest.mark.parametrize(
    ("error", "mean", "sd"), [("skew-normal", 7.961, 6.051), ("centred-skew-normal", 0, 0.8)]
)
def test_the_skewed_errors(error, mean, sd):
    study = simulate_glmm(20_000, error=error, seed=0)
    noise = study.data["w"] - study.latent["x"]
    assert (noise.mean(), noise.std()) == pytest.approx((mean, sd), abs=0.012 * sd)
    assert noise.skew() == pytest.approx(0.977, abs=0.04)


def test_the_cohort_has_table_5s_coefficients_and_variances():
    study = simulate_cohort(8000, seed=0)
    data, latent = study.data, study.latent
    design = sm.add_constant(data[["BMI", "age", "ihd"]].assign(BMI=latent["BMI"]))
    fit = sm.Logit(data["hypertension"], design, offset=latent["u"]).fit(disp=0)
    np.testing.assert_array_less(np.abs(fit.params - [-12.09, 0.208, 0.089, 0.561]), 3.5 * fit.bse)
    assert np.var(data["BMI"] - latent["BMI"]) == pytest.approx(1.38, rel=0.02)
    first = data["visit"] == 1
    variances = latent["u"][first].groupby(data["ihd"]).var()
    np.testing.assert_allclose(np.log(variances), [1.561, 3.534], atol=0.18)
    assert set(study.truth.index) == set(parameter_names(study.model().prepared))
