import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from bayes_me.studies.sensitivity import _misread
from tests.helpers import P, glmm, ignoring, mcem, ordinal


@pytest.fixture(scope="module")
def confounded():
    """z has no effect, but correlates with an x whose readings have an error SD of one."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=900)
    columns = {"z": 0.7 * x + 0.5**0.5 * rng.normal(size=900), "w": x + rng.normal(size=900)}
    data = pd.DataFrame({"id": np.arange(900) // 3, "t": np.arange(900) % 3, **columns})
    return glmm(data.assign(y=x + np.repeat(rng.normal(size=300), 3) + rng.normal(size=900)))


@pytest.mark.slow
def test_the_table_has_each_refit_and_finds_where_a_conclusion_changes(confounded):
    sds = [0, 0.5, 0.8, 0.9, 1.0, 3.0]
    with pytest.warns(
        bme.ConvergenceWarning, match=r"1 of 6 fits failed. At sd\[w\] = 3.*more than"
    ):
        result = bme.sensitivity(confounded, {"w": {"sd": sds}}, "mcem", workers=1)
    table = result.table.set_index(["sd[w]", "parameter"])
    with ignoring(bme.IdentificationWarning):
        for sd in (0.5, 1.0):
            direct = mcem(confounded.replace(errors={"w": bme.Classical(sd=sd)})).summary()
            assert table.loc[(sd, "z"), "estimate"] == pytest.approx(direct.loc["z", "estimate"])
        (change,) = result.changes.query("parameter == 'z' and before == 'above'").to_dict(
            "records"
        )
        there = mcem(confounded.replace(errors={"w": bme.Classical(sd=change["at"])})).summary()
    assert table.loc[(0, "w"), "estimate"] == pytest.approx(
        mcem(confounded).summary().loc["w", "estimate"], rel=1e-4
    )
    assert change["from"] < change["at"] < change["to"]
    assert abs(there.loc["z", "lower"]) < 0.3 * there.loc["z", "se"]
    assert table.loc[(3.0, "z"), ["status", "conclusion"]].tolist() == ["failed", "none"]
    assert "interval of z goes from lying above 0 to including it" in repr(result)
    assert change["at"] in [
        line.get_xdata()[0] for line in result.plot("z").lines if len(line.get_xdata())
    ]


@pytest.mark.slow
def test_rates_vary_together_in_the_pattern_of_the_models_matrix(small, tmp_path):
    model, options = ordinal(small), {"checkpoint": tmp_path / "grid.jsonl"}
    grid = {("S", "W"): {"rate": [0, 0.05]}}
    result = bme.sensitivity(model, grid, "gee2", workers=2, **options)
    for rate, direct in [(0, model.naive()), (0.05, model)]:
        ours = result.table[result.table["rate[S,W]"] == rate]["estimate"]
        assert ours.to_numpy() == pytest.approx(direct.fit("gee2").summary()["estimate"].to_numpy())
    pd.testing.assert_frame_equal(
        bme.sensitivity(model, grid, "gee2", **options).table, result.table
    )
    with pytest.raises(bme.SpecificationError, match="another run"):
        bme.sensitivity(ordinal(small.iloc[3:]), grid, "gee2", **options)


def test_a_grid_is_every_combination_and_may_make_an_exact_column_misclassified(small):
    grid = {"S": {"matrix": {"exact": np.eye(3), "5%": P}}, "treatment": {"rate": [0.0, 0.1]}}
    data = small.assign(treatment=np.random.default_rng(0).integers(2, size=len(small)))
    result = bme.sensitivity(ordinal(data, errors=None), grid, "gee2")
    assert result.fits.iloc[:, :2].to_numpy().tolist() == [
        ["exact", 0],
        ["exact", 0.1],
        ["5%", 0],
        ["5%", 0.1],
    ]
    assert result.table["estimate"].notna().all()
    assert [ax.get_title() for ax in result.plot()][:3] == ["W", "treatment[T.1]", "C(visit)[T.2]"]
    assert "treatment[T.1]" in repr(result)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"w": [0.1]}, {}, "by column and argument"),
        ({"y": {"sd": [1]}}, {}, "Unknown column to vary"),
        ({"w": {"rat": [0.1]}}, {}, "Unknown argument to vary"),
        ({"w": {"sd": 0.1}}, {}, "list of different numbers"),
        ({"w": {"sd": [-1]}}, {}, "not negative"),
        ({"w": {"sd": [0.1], "reliability": [0.9]}}, {}, "twice"),
        ({"w": {"slope": [1]}}, {}, "argument of Classical"),
        ({"w": {"sd": [0.1]}}, {"tool": 1}, "Every fit failed.*Did you mean 'tol'"),
    ],
)
def test_a_grid_that_cannot_be_run_is_refused(confounded, grid, options, message):
    with pytest.raises(bme.SpecificationError, match=message):
        bme.sensitivity(confounded, grid, "mcem", **options)


def test_a_fixed_value_is_never_freed_and_a_matrix_keeps_its_rows_weights(small):
    model = ordinal(small, "S ~ treatment", errors=None, fixed={"treatment": -0.5})
    with pytest.raises(bme.SpecificationError, match="'treatment' in fixed="):
        bme.sensitivity(model, {"treatment": {"rate": [0, 0.05]}}, "gee2")
    model = ordinal(small, errors={"S": bme.Misclassified(P, concentration=[10, 100, 1000])})
    varied = _misread(model, "S", model.errors["S"], "matrix", pd.DataFrame(P).iloc[::-1, ::-1])
    assert varied.concentration.tolist() == [10, 100, 1000]
    np.testing.assert_allclose(varied.matrix, P)


def test_the_printout_has_every_fits_warning(small):
    swapped, too_much = P[::-1], [[0.4, 0.55, 0.05], [0.1, 0.8, 0.1], [0.05, 0.55, 0.4]]
    grid = {"S": {"matrix": {"swapped": swapped, "too much": too_much, "prior": P}}}
    model = ordinal(small, "S ~ treatment", errors={"S": bme.Misclassified(P, concentration=50)})
    with ignoring(bme.ConvergenceWarning):
        result = bme.sensitivity(model, grid, "gee2", workers=1)
    assert result.fits["message"].nunique() == 3
    assert (result.fits["status"] == "flagged").sum() > 1
    for message in result.fits["message"]:
        assert message in repr(result)
