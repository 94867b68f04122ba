"""The first replicates of some of the committed studies, fitted again.

``python -m tests.papers.replicates`` stores them. Do that only when the studies are run again, so
that the file stays a sample of the results beside it.
"""

import tempfile
import warnings
from functools import partial
from importlib import import_module
from pathlib import Path

import pandas as pd
from bayes_me.papers.recovery import study as recovery
from bayes_me.papers.reproduction.plan import Scenario
from bayes_me.papers.reproduction.run import checkpointed

from bayes_me import BayesMeWarning

STORED, REPLICATES = Path(__file__).with_name("replicates.csv"), 2
#: The study, its table, the start of the scenario's name, and the analysis.
SAMPLE = [
    ("glmm", "Table 1", "sigma=0.8", "Naive 1: given u"),
    ("glmm", "Coverage", "350 x 5", "MCEM"),
    ("ordinal", "Table 3", "20% misread", "mgee2k"),
    ("ordinal", "Table 2", "5% misread", "mgee2v"),
    ("poisson_ar", "Table 5", "K=100", "printed"),
    ("poisson_ar", "Coverage", "300 subjects", "GQL"),
    ("recovery", "coverage", "gaussian", "corrected"),
    ("recovery", "coverage", "poisson", "corrected"),
    ("recovery", "right-model", "PoissonAR", "mcem"),
    ("recovery", "right-model", "Ordinal", "gee2"),
    ("recovery", "recovery", "Cigar: sales on price, Cholesky", "calibration"),
]


def refitted(paper, table, scenario, analysis, folder):
    """The estimates and standard errors, by replicate and parameter."""
    if paper == "recovery":
        steps = [
            (x, {x.method: partial(recovery.analyse, x.method)}) for x in recovery.plan(Path())
        ]
    else:
        plan = import_module(f"bayes_me.papers.{paper}.study").PLAN
        steps = [(x, x.analyses) for x in plan if isinstance(x, Scenario)]
    step, analyses = next(
        (step, analyses)
        for step, analyses in steps
        if step.table == table and step.name.startswith(scenario) and analysis in analyses
    )
    name, chosen = f"{table} {step.name}", {analysis: analyses[analysis]}
    with warnings.catch_warnings(action="ignore", category=BayesMeWarning):
        study = checkpointed(name, step.design, chosen, REPLICATES, folder, None, progress=False)
    rows = study.estimates.dropna(subset="truth").set_index(["replicate", "parameter"])
    return rows.loc[rows["se"] > 1e-12, ["estimate", "se"]]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        tables = {" / ".join(case): refitted(*case, Path(folder)) for case in SAMPLE}
    pd.concat(tables, names=["case"]).to_csv(STORED, float_format="%.5g")
