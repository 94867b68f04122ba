"""The printed fit, forest plots and effect plots, and the log-likelihood that ArviZ reads."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import bayes_me as bme
from bayes_me.backend.compat import import_arviz
from tests.helpers import (
    MISREAD,
    NOISY,
    clinic_panel,
    glmm,
    ignoring,
    mcem,
    mixed_errors_panel,
    quietly,
    short_nuts,
)


@pytest.fixture(scope="module")
def fits():
    data = mixed_errors_panel(150).assign(age=lambda d: 50 + 10 * d["z"], y=lambda d: d["y"] + 100)
    model = glmm(data, "y ~ w + age + s", errors={"w": NOISY})
    return {"corrected": mcem(model), "naive": mcem(model.naive())}


def test_a_printed_fit_has_its_sizes_and_then_each_part_under_a_heading():
    model = glmm(clinic_panel(8), "y ~ w + z + (1 | id) + (1 | clinic)", errors={"w": NOISY})
    fit = mcem(model.replace(fixed={"z": 0}))
    top, *parts = repr(fit).split("\n\n")
    assert top.splitlines()[1:4] == [
        "Family: gaussian (identity link)",
        "32 subjects, 96 rows, 8 levels of clinic",
        "Maximum likelihood, exact",
    ]
    rows = {part.splitlines()[0]: [x.split() for x in part.splitlines()[2:]] for part in parts}
    assert list(rows) == ["Coefficients", "Random effects", "Measurement error", "True covariates"]
    assert [row[0] for part in rows.values() for row in part] == list(fit.summary().index)
    assert rows["Coefficients"][2] == ["z", "0.000", "fixed"]
    p_values = fit.summary()["p_value"]
    assert [row[-1] for row in rows["Coefficients"][:2]] == [f"{p_values.iloc[0]:.3f}", "<0.001"]
    for text in (repr(fit), fit._repr_html_()):
        assert not [word for word in ("NaN", "nan", "Monte", "MCEM", "mcse") if word in text]
    assert list(fit.summary()) == ["estimate", "se", "lower", "upper", "z", "p_value", "mcse"]


def test_a_monte_carlo_fit_says_so():
    fit = quietly(glmm(mixed_errors_panel(kind="bernoulli"), family="bernoulli"), "mcem", tol=0.3)
    assert "by Monte Carlo EM" in repr(fit)
    assert "mcse" in repr(fit)


def test_a_forest_gives_each_parameter_its_own_axis_where_one_would_hide_the_correction(fits):
    comparison = bme.compare(fits)
    ax = comparison.plot(["coefficient", "var_subject", "var_residual"])
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert len(ax.child_axes) == len(names) == 6
    for name, own in zip(names, ax.child_axes, strict=True):
        ends = comparison.table.loc[name].drop("se", level=1)
        low, high = own.get_xlim()
        assert low < ends.min() < ends.max() < high
        assert np.ptp(ends) > 0.3 * (high - low)
        drawn = [line.get_xdata()[0] for line in own.lines[:2]]
        assert drawn == ends.xs("estimate", level=1).tolist()
    shared = [comparison.plot(["w", "s"]), comparison.plot(scales="shared")]
    shared.append(comparison.plot(ax=plt.subplots()[1]))
    assert [each.child_axes for each in shared] == [[]] * 3
    assert len(fits["naive"].plot(["w", "s"], scales="separate").child_axes) == 2


@pytest.mark.slow
def test_effect_plots_draw_the_marginal_means(fits):
    axes = bme.compare(fits).plot.effect("w", by="s")
    assert [x.get_text() for x in axes[0].get_legend().get_texts()] == list(fits)
    for s, ax in enumerate(axes):
        for fit, line, band in zip(fits.values(), ax.lines, ax.collections, strict=True):
            x, y = line.get_data()
            expected = fit.marginal_means(at={"w": x, "s": s})
            np.testing.assert_allclose(y, expected["estimate"])
            heights = band.get_paths()[0].vertices[:, 1]
            assert heights.max() == pytest.approx(expected["upper"].max(), abs=0.01)
            assert np.polyfit(x, y, 1)[0] == pytest.approx(fit.summary().loc["w", "estimate"])
    ax = fits["corrected"].plot.effect("s")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "1"]
    refusals = {
        "Unknown covariate": {"column": "x"},
        "other than 'w'": {"column": "w", "by": "w"},
        "is continuous": {"column": "w", "by": "age"},
        "takes one value": {"column": "w", "at": {"age": [40, 60]}},
    }
    for message, arguments in refusals.items():
        with pytest.raises(bme.SpecificationError, match=message):
            fits["corrected"].plot.effect(**arguments)


def test_each_panel_and_line_of_an_ordinal_effect_plot_has_its_own_means():
    data = mixed_errors_panel(kind="ordinal")
    fits = {
        formula: quietly(bme.Ordinal(formula, data, subject="id"), "gee2")
        for formula in ("y ~ t + s + x", "y ~ t * s")
    }
    tables = [fit.marginal_means("s", at={"t": range(3)}) for fit in fits.values()]
    both = bme.compare(fits).plot.effect("t", by="s").reshape(2, 3)
    alone = fits["y ~ t * s"].plot.effect("t", by="s")
    for s, category in np.ndindex(2, 3):
        expected = [x.xs((s, category), level=["s", "y"])["estimate"] for x in tables]
        assert both[s, category].get_title() == f"s = {s}, y = {category}"
        np.testing.assert_allclose([x.get_ydata() for x in both[s, category].lines], expected)
        np.testing.assert_allclose(alone[category].lines[s].get_ydata(), expected[1])


def test_the_log_likelihood_is_each_subjects_at_each_draw_and_arviz_reads_it(tmp_path):
    data = mixed_errors_panel(40).assign(id=lambda d: "p" + d["id"].astype(str))
    data.loc[data["id"] == "p3", "y"] = np.nan
    fit, other = (short_nuts(glmm(data, formula)) for formula in ("y ~ x", "y ~ z"))
    assert fit.compute_log_likelihood() is fit.idata
    found, az = fit.idata["log_likelihood"]["y"], import_arviz()
    assert found.sizes == {"chain": 2, "draw": 250, "subject": 39}
    draw, rows = fit.idata["posterior"].isel(chain=1, draw=7), data[data["id"] == "p12"]
    intercept, slope = draw["coefficient"].to_numpy()
    cov = draw["var_subject"].item() + draw["var_residual"].item() * np.eye(3)
    expected = multivariate_normal.logpdf(rows["y"], intercept + slope * rows["x"], cov)
    assert found.isel(chain=1, draw=7).sel(subject="p12").item() == pytest.approx(expected)

    fit.save(tmp_path / "fit.nc")
    both = {"x": bme.load(tmp_path / "fit.nc").idata, "z": other.compute_log_likelihood()}
    # Short chains of so few subjects may warn of one's Pareto k, which is not what is tested here.
    with ignoring(bme.ConvergenceWarning):
        theirs, ours = az.compare(both), bme.compare({"x": fit, "z": other}).loo()
        by_subject = az.loo(fit.idata, pointwise=True), fit.loo()
    assert list(theirs.index) == list(ours.index) == ["x", "z"]
    assert [np.asarray(each.pareto_k).shape for each in by_subject] == [(39,), (39,)]
    with pytest.raises(bme.SpecificationError, match="needs a posterior"):
        mcem(fit.model).compute_log_likelihood()


@pytest.mark.slow
def test_few_clinics_beside_a_misread_covariate_get_advice_that_can_be_followed():
    data = mixed_errors_panel().assign(clinic=lambda d: d["id"] % 6)
    model = glmm(data, "y ~ v + (1 | clinic)", errors={"v": MISREAD}, covariance=None)
    for method in ("corrected", "calibration"):
        with pytest.raises(bme.SpecificationError, match=r"Fit by 'nuts' or 'mcem'\.$"):
            model.fit(method)
    fits = {"mcem": quietly(model, "mcem"), "naive": quietly(model.naive(), "mcem")}
    assert "a fixed term of the formula" in " ".join(fits["mcem"].warnings)
    assert "of mcem are a sandwich over 6 clusters" in repr(bme.compare(fits))
    advised = quietly(model.replace(formula="y ~ v + C(clinic)"), "mcem")
    assert "Sandwich" not in " ".join(advised.warnings)
    with pytest.raises(bme.DataError, match="family='bernoulli'"):
        glmm(data.assign(y=np.where(data["y"] > 0, "yes", "no")))
