import datetime
import json
import os
import warnings
from decimal import Decimal
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import bayes_me as bme
from bayes_me.backend.compat import groups_of, import_arviz
from bayes_me.io.saved_fits import VERSION
from bayes_me.specification.priors import build_prior, specify_prior
from tests.helpers import P, evaluate, glmm, ignoring, mcem, noisy_panel, ordinal, short_nuts
from tests.model.test_error_layer import CASES
from tests.results.saved.make import FOLDER, answers


def reopened(fit, path):
    fit.save(path / "fit.nc")
    return bme.load(path / "fit.nc")


def saved_files():
    """The oldest and the newest are quick tests, and the others slow ones."""
    for path in sorted(FOLDER.glob("*.nc")):
        is_quick = path.stem.startswith(("v1-py313", f"v{VERSION}"))
        yield pytest.param(path, id=path.stem, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize("path", list(saved_files()))
def test_files_of_every_version_and_python_open_with_the_same_answers(path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The version that made this fit")
        fit = bme.load(path)
    expected = json.loads(path.with_suffix(".json").read_text())
    with ignoring(bme.IdentificationWarning, bme.SpecificationWarning, bme.DataWarning):
        found = answers(fit)
    np.testing.assert_allclose(found["summary"], expected["summary"], rtol=1e-12, atol=1e-300)
    # Only the estimates: the intervals are simulated.
    width = len(found["predict"][0]) // 4
    np.testing.assert_allclose(
        np.array(found["predict"])[:, :width], np.array(expected["predict"])[:, :width], rtol=0.02
    )
    assert "coefficient" in fit.idata["posterior"]
    assert fit.plot().figure
    if "ordinal" in path.stem:
        assert fit.model.likelihood == ("joint" if path.stem < "v3" else "rowwise")


@pytest.mark.parametrize(
    ("name", "grid", "method"),
    [
        ("glmm", {"w": {"sd": [0.1]}}, "mcem"),
        ("counts", {"x1": {"sd": [0.1]}}, "gql"),
        ("ordinal", {"S": {"rate": [0.05]}}, "gee2"),
    ],
)
def test_a_saved_sensitivity_analysis_resumes(name, grid, method, tmp_path):
    """A checkpoint knows its model by the printout and the data, so neither may change."""
    settings = {"n_visits": 3, "family": "gaussian"} if name == "glmm" else {}
    model = getattr(bme.studies, f"simulate_{name}")(40, seed=0, **settings).model()
    saved = (FOLDER / f"v1-sensitivity-{name}.jsonl").read_bytes()
    (path := tmp_path / "copy.jsonl").write_bytes(saved)
    with warnings.catch_warnings(record=True, action="always") as caught:
        bme.sensitivity(model, grid, method, checkpoint=path, progress=False)
    assert path.read_bytes() == saved
    # With 40 subjects, each method's intervals are wider than the file's.
    assert any("kept as they are" in str(x.message) for x in caught)


@pytest.mark.parametrize("stem", ["v1-study", "v2-study", "v3-study"])
def test_a_saved_study_opens_whole(stem):
    study = bme.studies.load_study(FOLDER / f"{stem}.jsonl")
    np.testing.assert_allclose(study.summary(), json.loads((FOLDER / f"{stem}.json").read_text()))


@pytest.mark.parametrize("case", ["replicates", "calibration estimated", "four at once"])
def test_a_loaded_fit_is_the_fit(case, tmp_path):
    errors, data = CASES[case][0], noisy_panel(40)
    data.loc[3, "z"] = np.nan
    with pytest.warns(bme.DataWarning), ignoring(bme.IdentificationWarning):
        fit = mcem(glmm(data, f"y ~ {' + '.join(errors)} + z", errors=errors, fixed={"z": 0.5}))
    loaded = reopened(fit, tmp_path)
    assert (repr(loaded), repr(loaded.model)) == (repr(fit), repr(fit.model))
    assert (loaded.details, loaded.warnings, loaded.aic) == (fit.details, fit.warnings, fit.aic)
    for table in (lambda f: f.summary(), lambda f: f.cov, lambda f: f.influence, lambda f: f.trace):
        pd.testing.assert_frame_equal(table(loaded), table(fit), check_exact=True)
    pd.testing.assert_frame_equal(loaded.true_values(draws=4), fit.true_values(draws=4))


def test_a_loaded_posterior_keeps_its_groups_and_opens_in_arviz(small, tmp_path):
    names = ["low", "mid", "high"]
    data = small.assign(S=pd.Categorical.from_codes(small["S"], names, ordered=True))
    errors = {
        "S": bme.Misclassified(pd.DataFrame(P, names, names).iloc[::-1], concentration=[50, 60, 70])
    }
    model = ordinal(
        data, "S ~ treatment", errors=errors, priors={"treatment": pm.Normal.dist(0, 0.3)}
    )
    fit = short_nuts(model, draws=30, tune=50)
    fit.sample_posterior_predictive()
    loaded = reopened(fit, tmp_path)
    assert (repr(loaded), repr(loaded.model)) == (repr(fit), repr(fit.model))
    for name, group in groups_of(fit.idata).items():
        xr.testing.assert_identical(groups_of(loaded.idata)[name], group)
    pd.testing.assert_frame_equal(
        short_nuts(loaded.model, draws=30, tune=50).summary(), fit.summary()
    )
    assert "threshold" in import_arviz().from_netcdf(tmp_path / "fit.nc")["posterior"]
    loaded.save(tmp_path / "again.nc")


def kinds_of_columns():
    data = noisy_panel(30)[["id", "t", "y", "z"]].assign(g=lambda d: d["id"] % 3)
    day = pd.Timestamp("2020-03-28", tz="Europe/Paris") + pd.to_timedelta(data["t"], "D")
    yield data.convert_dtypes().assign(id=lambda d: (d["id"] + 2**60).mask(d.index == 0))
    yield data.convert_dtypes(dtype_backend="pyarrow").assign(g=data["g"] > 0)
    yield data.assign(t=day, g=pd.cut(data["g"], 3), id=data["id"].map("{:03d}/é".format))
    yield data.assign(
        t=day.dt.date, g=data["g"].map({0: "a", 1: "b", 2: None}), z=data["z"].map(Decimal)
    )
    yield data.assign(
        t=pd.PeriodIndex.from_ordinals(data["t"], freq="M"), id=data["id"].astype("category")
    )
    yield (
        data.assign(t=data["t"].map(datetime.timedelta))
        .set_index(["id", "y"], drop=False)
        .rename_axis(["a", None])
    )
    yield data.assign(id=[(i, "x") for i in data["id"]], z=data["z"].astype("float32")).set_axis(
        ["r"] * 90
    )
    yield pl.from_pandas(data.assign(t=day)).with_columns(
        pl.col("g").cast(str).cast(pl.Enum(["2", "0", "1"]))
    )


@pytest.mark.parametrize("data", list(kinds_of_columns()))
def test_every_kind_of_column_survives(data, tmp_path):
    with ignoring(bme.DataWarning):
        fit = mcem(glmm(data, "y ~ z + C(g)"))
        loaded = reopened(fit, tmp_path)
        assert repr(loaded.model) == repr(fit.model)
        assert loaded.influence.index.tolist() == fit.influence.index.tolist()
        expected = fit.predict(draws=4)
        assert loaded.predict(draws=4).index.tolist() == expected.index.tolist()
        np.testing.assert_allclose(loaded.predict(data, draws=4), expected)


@pytest.mark.parametrize(
    "prior",
    [
        pm.HalfNormal.dist(tau=4),
        pm.Gamma.dist(mu=2, sigma=0.5),
        pm.Exponential.dist(3),
        pm.Gamma.dist(2, 3),
        pm.Gamma.dist(70, 0.7),
        pm.LogitNormal.dist(0.5, 2),
        pm.Normal.dist(0, tau=3),
        pm.StudentT.dist(3, mu=1, lam=7),
        pm.Weibull.dist(2, 3),
        pm.Triangular.dist(0, 3, 1),
        pm.Beta.dist(mu=0.7, nu=9),
        pm.HalfCauchy.dist(2),
        pm.InverseGamma.dist(3, 2),
        pm.Uniform.dist(0, 3),
        pm.LogNormal.dist(1, 0.2),
        pm.HalfStudentT.dist(3, 2),
        pm.TruncatedNormal.dist(1, 2, lower=0),
        pm.Truncated.dist(pm.Gamma.dist(3, 2), upper=2.5),
    ],
)
def test_priors_come_back_with_their_density(prior):
    back, points = (
        build_prior(json.loads(json.dumps(specify_prior(prior)))),
        np.array([0.2, 0.9, 2.7]),
    )
    np.testing.assert_allclose(
        *evaluate(pm.logp(back, points), pm.logp(prior, points)), rtol=1e-6, atol=1e-6
    )


def test_a_prior_that_a_file_cannot_hold_costs_only_the_refit(tmp_path):
    with pytest.warns(bme.SpecificationWarning, match="takes no priors"):
        fit = mcem(glmm(noisy_panel(), priors={"z": pm.SkewNormal.dist(alpha=2)}))
    loaded = reopened(fit, tmp_path)
    assert repr(loaded.model) == repr(fit.model)
    with pytest.raises(bme.SpecificationError, match="only a description"):
        loaded.model.fit()


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes(next(FOLDER.glob("*poisson_ar-gql.nc")).read_bytes())
    return path


def test_newer_foreign_and_damaged_files_are_refused(saved):
    whole = saved.read_bytes()
    with h5py.File(saved, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bme.DataError, match=r"format version 99.*Upgrade"):
        bme.load(saved)
    for length in (0, 5, 100, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:length])
        with pytest.raises(bme.DataError, match="cut short or damaged"):
            bme.load(saved)
    saved.write_bytes(whole)
    with h5py.File(saved) as file:
        place = file["bayes_me/array_2"].id.get_chunk_info(0).byte_offset + 9
    saved.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
    with pytest.raises(bme.DataError, match="cut short or damaged"):
        bme.load(saved)
    for write in (xr.Dataset({"x": 1}).to_netcdf, pd.DataFrame({"x": [1]}).to_pickle):
        write(saved)
        with pytest.raises(bme.DataError, match="not a fit that bayes_me saved"):
            bme.load(saved)


@pytest.mark.parametrize(
    "term",
    [
        "np.save('{}', x1)",
        "x1.to_csv('{}')",
        "I(open('{}', 'w'))",
        "I(x1.__class__)",
        "I([x1 for a in x1])",
        "center(open('{}', 'w').close())",
    ],
)
@pytest.mark.parametrize("argument", ["formula", "offset"])
def test_a_formula_in_a_file_may_call_only_listed_functions(saved, term, argument):
    marker = saved.with_name("marker.npy")
    with h5py.File(saved, "a") as file:
        description = json.loads(file["bayes_me/description"][:].tobytes())
    description["model"][argument] = (
        "y ~ x1 + x2 + " if argument == "formula" else ""
    ) + term.format(marker)
    with xr.open_datatree(saved) as opened:
        tree = opened.load()
    text = np.frombuffer(json.dumps(description).encode(), dtype=np.uint8)
    tree["bayes_me"] = xr.DataTree(
        tree["bayes_me"].to_dataset().drop_vars("description").assign(description=("n", text))
    )
    tree.to_netcdf(saved)
    with pytest.raises(bme.DataError, match=r"is refused.*(not known|cannot contain)"):
        bme.load(saved)
    assert not marker.exists()


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    fit, before = bme.load(saved), saved.read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(saved)
    assert saved.read_bytes() == before
    assert list(Path(saved.parent).iterdir()) == [saved]
    with pytest.raises(bme.SpecificationError, match="folder that exists"):
        fit.save(saved.parent / "missing" / "fit.nc")


def as_version_1(path):
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 1
    return path


@pytest.mark.parametrize("term", ["exp10(z / 9)", "I((z > 0) + (w > 0))", "I(-(z > 0))"])
def test_an_old_file_says_so_if_its_formula_was_misread(term, tmp_path):
    fit = mcem(glmm(noisy_panel(), f"y ~ {term}"))
    assert reopened(fit, tmp_path).warnings == []
    with pytest.warns(bme.SpecificationWarning, match="misread the term"):
        loaded = bme.load(as_version_1(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert "misread the term" in repr(reopened(loaded, tmp_path))


@pytest.mark.parametrize("trick", ["huge", "link"])
def test_a_file_can_neither_take_all_memory_nor_point_to_another(saved, trick):
    with h5py.File(saved, "a") as file:
        if trick == "huge":
            file["posterior"].create_dataset("x", (10**6, 10**6), float, chunks=(10, 10))
        else:
            file["elsewhere"] = h5py.ExternalLink(FOLDER / "v1-py311-glmm-nuts.nc", "/posterior")
    with pytest.raises(bme.DataError, match="damaged"):
        bme.load(saved)
