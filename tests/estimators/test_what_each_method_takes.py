"""The empty cells of the manual's table of models, errors and methods are refused.

The others are fitted in ``tests/cohort``.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import bayes_me as bme
from bayes_me import Berkson, Calibrated, Misclassified
from tests.helpers import (
    MISREAD,
    NOISY,
    RATES,
    misread,
    mixed_errors_panel,
    model_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::bayes_me.exceptions.BayesMeWarning")
KINDS = {"GLMM": "bernoulli", "PoissonAR": "counts", "Ordinal": "ordinal"}
THREE = 0.85 * np.eye(3) + 0.05


def cells():
    page = (Path(__file__).parents[2] / "docs" / "choosing.md").read_text(encoding="utf-8")
    table = page.partition("| Model | Error ")[2].partition("\n\n")[0].splitlines()
    methods, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table)
    for model, error, *marks in rows:
        for method, mark in zip(methods, marks, strict=True):
            yield model, error, method, bool(mark)


@cache
def built(name, error):
    kind, rng = KINDS[name], np.random.default_rng(1)
    data = mixed_errors_panel(150, 2, kind=kind).assign(s=lambda d: d["s"].astype("category"))
    data = data.assign(known=data["s"].where(data.index % 2 == 0), biased=data["w"] + data["y"] / 2)
    # What the truth scatters around is its mean given a reading.
    data["assigned"] = data["w"] * (0.98 / 1.23)
    matrix = THREE if kind == "ordinal" else RATES
    data["read"] = misread(np.minimum(data["y"], len(matrix) - 1), matrix, rng)
    formula, column, described = {
        "Classical or Calibrated": ("y ~ w + s", "w", NOISY),
        "Berkson": ("y ~ assigned + s", "assigned", Berkson(variance=0.25 * 0.98 / 1.23)),
        "Differential calibration": (
            *("y ~ biased + s", "biased"),
            Calibrated(sd=0.5, coefficients={"y": 0.5}),
        ),
        "Misclassified covariate": ("y ~ v + x", "v", MISREAD),
        "Differential misclassification": (
            *("y ~ v + x", "v"),
            Misclassified(truth="known", formula="y"),
        ),
        "Misclassified response": ("read ~ x + s", "read", Misclassified(matrix)),
    }[error]
    return model_of(kind, data, formula, errors={column: described})


def test_the_table_is_whole():
    assert len({cell[:3] for cell in cells()}) == 3 * 6 * 6


@pytest.mark.parametrize("cell", [cell[:3] for cell in cells() if not cell[3]], ids=" ".join)
def test_an_empty_cell_is_refused_by_name(cell):
    name, error, method = cell
    with pytest.raises(
        bme.SpecificationError, match=f"(?i){method}|'read' is the response"
    ) as found:
        built(name, error).fit(method)
    if "Fit by" in str(found.value):
        advised = (
            str(found.value).partition("Fit by ")[2].rstrip(".").replace("'", "").split(" or ")
        )
        assert set(advised) == {x[2] for x in cells() if x[:2] == (name, error) and x[3]}
