"""The committed results of the recovery study bear out the manual, and its command runs."""

from pathlib import Path
from zlib import crc32

import numpy as np
import pandas as pd
import pytest
from bayes_me.papers.recovery import study, tables
from bayes_me.papers.recovery.panels import PANELS
from bayes_me.papers.reproduction.tables import read_table
from scipy.stats import binom
from statsmodels.api import GLM, families

from bayes_me import cli
from bayes_me.studies import simulate_counts

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def results():
    return read_table(ROOT / "models" / "recovery" / "results.csv")


def test_the_manual_has_each_table_at_its_full_size(results):
    page = (ROOT / "docs" / "real-covariates.md").read_text(encoding="utf-8")
    found = [part for part in tables.markdown(results).split("\n\n") if part.startswith("|")]
    assert [table.strip() in page for table in found] == [True] * 4
    sizes = results["replicates"].groupby(level=["table", "scenario", "analysis"]).first()
    planned = {(step.table, step.name, step.method): step.full for step in study.plan(Path())}
    assert sizes.to_dict() == planned


def test_the_corrected_slope_is_the_clean_one_on_every_panel(results):
    rows = results.loc["recovery"].query("analysis == 'corrected'")
    assert len(rows) == sum("corrected" in panel.methods for panel in PANELS)
    misread = [panel.name for panel in PANELS if panel.misread_columns]
    is_misread = rows.index.get_level_values("scenario").isin(misread)
    allowed = np.where(is_misread, 0.2, np.maximum(0.05, 2 * rows["median_ratio_mcse"]))
    assert ((rows["median_ratio"] - 1).abs() <= allowed).all()


def test_a_likelihood_that_is_far_off_warns_and_a_right_one_seldom_does(results):
    real, right = (
        results.loc[table].query("analysis.str.match('nuts|mcem')")
        for table in ("recovery", "right-model")
    )
    far = real[(real["mean"] - real["truth"]).abs() > 2 * real["model_se"]]
    assert len(far) >= 6
    silent = far[far["warned"] < 0.8 * far["replicates"]]
    # The manual names these limits of the checks. The smaller firms' fits warn of overdispersion.
    counts = "PatentsRD: smaller firms' patents on high R&D, PoissonAR"
    assert {key[:2] for key in silent.index if key[0] != counts} == {
        ("PatentsRD: patents on R&D", "nuts")
    }
    assert (right["warned"] <= 0.05 * right["replicates"]).all()


def test_the_intervals_cover(results):
    rows = pd.concat(
        [results.loc["coverage"], results.loc["right-model"].filter(like="bernoulli, ", axis=0)]
    )
    assert ((rows["coverage"] - 0.95).abs() < 2 * np.sqrt(0.95 * 0.05 / rows["n"])).all()


def test_no_row_covers_less_than_chance_allows_among_so_many(results):
    rows = results.loc[["coverage", "right-model"]]
    assert "PoissonAR" in rows.index.get_level_values("scenario")
    chances = binom.cdf((rows["coverage"] * rows["n"]).round(), rows["n"], 0.95)
    assert chances.min() > 0.05 / len(rows)


@pytest.mark.slow
def test_the_count_models_data_sets_scatter_unusually_for_any_estimator(results):
    """That is why its intervals cover only 90 of them. A Poisson regression that is given the
    subjects' true effects is quick enough to compare those 100 with 1,000 more."""

    def slope(replicate):
        seeds = np.random.SeedSequence(crc32(b"right-model PoissonAR"), spawn_key=(replicate,))
        drawn = simulate_counts(100, seed=int(seeds.generate_state(2)[0]))
        design = np.c_[np.ones(400), drawn.data[["x1", "x2"]]]
        counts, effects = drawn.data["y"].to_numpy(), drawn.latent["u"].to_numpy()
        return GLM(counts, design, families.Poisson(), offset=effects).fit().params[1]

    slopes = np.array([slope(replicate) for replicate in range(1100)])
    row = results.loc["right-model"].loc["PoissonAR"].iloc[0]
    excess = slopes[:100].std() / slopes[100:].std()
    assert row["empirical_se"] / excess == pytest.approx(row["model_se"], rel=0.05)


def test_the_ordinal_posterior_is_near_the_clean_slope(results):
    names = [panel.name for panel in PANELS if "gee2" in panel.methods and panel.misread_columns]
    rows = results.loc["recovery"].loc[names].query("analysis == 'nuts'")
    assert (rows["mean"] / rows["truth"]).between(0.7, 1.3).tolist() == [True] * 3


def test_the_command_runs_a_panel(tmp_path, capsys, monkeypatch):
    chosen = [panel for panel in PANELS if panel.name.startswith("wagepan: third")]
    monkeypatch.setattr(study, "PANELS", chosen)
    command = ["reproduce", "recovery", "--out", str(tmp_path), "--workers", "1", "--table"]
    assert cli.main([*command, "recovery"]) == 0
    assert capsys.readouterr().out.strip() == (tmp_path / "tables.md").read_text().strip()
    found = read_table(tmp_path / "results.csv")
    assert (found["mean"] / found["truth"]).between(0.3, 2).tolist() == [True]
    assert cli.main([*command, "9"]) == 2
