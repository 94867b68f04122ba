"""Fits with dates, uneven gaps and absent visits, and what they then predicted.

The files were written by commit da77d0e, with this script and tests/time_studies.py beside it.
"""

import json
import warnings
from pathlib import Path

import pandas as pd

import bayes_me as bme
from bayes_me.backend.compat import as_inference_data, groups_of
from tests.time_studies import as_dates, delayed_effect, stays, three_visits, uneven_visits

FOLDER = Path(__file__).parent


def cases():
    """Each one's name, its model, and rows to predict."""
    keys = {"subject": "id", "time": "t"}
    dated = as_dates(stays(20))
    later = as_dates(pd.DataFrame({"start": [400, 500], "end": [640, 790]}))
    yield "two_dates", bme.GLMM("y ~ I(end - start)", dated, **keys), later
    yield "dates_apart", bme.GLMM("y ~ start + end", dated, **keys), later
    whole, by_visit = three_visits(30), {"covariance": bme.Cholesky.unstructured(), **keys}
    rows = pd.DataFrame({"id": [0, 2], "t": [2.0, 1.0]})
    some = whole[~whole["absent"] & (whole["id"] > 0) | (whole["id"] == 0) & (whole["t"] < 2)]
    yield "absent_visits", bme.GLMM("y ~ t", some, **by_visit), rows[:1]
    yield "all_visits", bme.GLMM("y ~ t", whole.drop(index=2), **by_visit), rows[:1]
    serial, rows = {"covariance": bme.Autoregressive(), **keys}, pd.DataFrame({"x": [0.0, 1.0]})
    yield "fading", bme.GLMM("y ~ x", uneven_visits(30), **serial), rows
    yield "lasting", bme.GLMM("y ~ x", uneven_visits(30, rho=0.999), **serial), rows
    yield "zero_rho", bme.GLMM("y ~ x", uneven_visits(30), fixed={"rho": 0}, **serial), rows
    backwards, rows = delayed_effect(20)[::-1], pd.DataFrame({"lag(x)": [0.0, 1.0]})
    yield "newest_first", bme.GLMM("y ~ lag(x)", backwards, subject="id"), rows


def main():
    warnings.simplefilter("ignore", bme.BayesMeWarning)
    answers = {}
    for name, model, rows in cases():
        fit = model.fit("mcem", seed=0, progress=False)
        groups = groups_of(fit.idata)  # fewer draws keep the file small
        fit.idata = as_inference_data({"posterior": groups["posterior"].isel(draw=slice(2))})
        fit.save(FOLDER / f"time-{name}.nc")
        answers[name] = fit.predict(rows, draws=4)["estimate"].tolist()
    (FOLDER / "time.json").write_text(json.dumps(answers, indent=1) + "\n")


if __name__ == "__main__":
    main()
