"""Write the files that every later version must open: python -m tests.results.saved.make

Files that exist are never written again. A new format version adds its own, for all models or for
those that the command names.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
import pymc as pm

import bayes_me as bme
from bayes_me.backend.compat import as_inference_data, groups_of
from bayes_me.io.saved_fits import VERSION
from bayes_me.studies import checkpoint, replicate, simulate_counts, simulate_glmm, simulate_ordinal
from tests.helpers import mixed_errors_panel

FOLDER = Path(__file__).parent


def models():
    study = simulate_glmm(40, 3, family="gaussian", seed=0)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * study.data["visit"], "D")
    data = study.data.assign(id="p" + study.data["id"].astype(str), visit=days)
    priors = {"z": pm.StudentT.dist(4, mu=0, sigma=3), "group": pm.LogitNormal.dist(0, 1)}
    yield "glmm", "mcem", study.model(data=data, priors=priors, formula="I(y / 2) ~ w + z + group")
    drifting = {"w": bme.Classical(sd=0.8, drift=True)}
    longer = simulate_glmm(60, 4, family="gaussian", seed=0)
    options = {"errors": drifting, "covariance": bme.RandomIntercept()}
    yield "lagged", "calibration", longer.model(formula="y ~ w + lag(w) + cummean(z)", **options)
    yield "curved", "corrected", longer.model(formula="y ~ np.exp(w / 8) + z", **options)
    grouped = longer.data.assign(clinic=longer.data["id"] % 6, weight=1 + longer.data["id"] % 2)
    options = {"data": grouped, "covariance": bme.Autoregressive(residual=True)}
    yield "grouped", "mcem", longer.model(formula="y ~ w + (z | id) + (1 | clinic)", **options)
    options = {"data": grouped, "covariance": None, "weights": "weight", "cluster": "clinic"}
    yield "weighted", "mcem", longer.model(formula="y ~ w", subject=None, time=None, **options)
    yield "poisson_ar", "gql", simulate_counts(40, seed=0).model()
    study, names = simulate_ordinal(40, seed=0), ["low", "mid", "high"]
    data = study.data.assign(S=pd.Categorical.from_codes(study.data["S"], names, ordered=True))
    yield "ordinal", "gee2", study.model(data=data, formula="S ~ W + treatment")
    data, other = (mixed_errors_panel(n, 3, seed) for seed, n in enumerate([60, 40]))
    other = other.assign(
        s=other["s"].map({0: "no", 1: "yes"}), v=other["v"].map({0: "no", 1: "yes"})
    )
    data["v"] = data["v"].map({0: "no", 1: "yes"})
    errors = {
        "v": bme.Misclassified(truth="s", validation=other),
        "w": bme.Classical(truth="x", validation=other),
    }
    data = data.drop(columns=["x", "s"])
    yield (
        "external",
        "corrected",
        bme.GLMM("y ~ w + v", data, subject="id", time="t", errors=errors),
    )
    data = mixed_errors_panel(60, 3).assign(v=lambda d: 2 - d["v"], clinic=lambda d: d["id"] % 12)
    errors = {"v": bme.Misclassified(sensitivity=0.85, specificity=0.9, positive=1)}
    options = {"subject": "id", "time": "t", "errors": errors, "cluster": "clinic"}
    yield "positive", "corrected", bme.GLMM("y ~ v + z", data, **options)
    options = {"subject": "id", "time": "t", "errors": {"w": bme.Classical(sd=0.5)}}
    data = mixed_errors_panel(60, 3, kind="ordinal")
    yield "cumulative", "mcem", bme.GLMM("y ~ w + z", data, family="cumulative", **options)
    data = mixed_errors_panel(60, 3).assign(y=lambda d: d["y"] ** 3)
    yield "student", "mcem", bme.GLMM("y ~ w + z", data, family="student_t", **options)
    priors = {"coefficient": pm.Normal.dist(0, 5), "sd_residual": pm.Exponential.dist(1)}
    errors = {"w": bme.Classical(sd=pm.LogNormal.dist(-1, 0.1), correlation=pm.Beta.dist(2, 6))}
    options |= {"errors": errors, "priors": priors}
    yield "priors", None, bme.GLMM("y ~ w + (z | id)", mixed_errors_panel(60, 3), **options)


def answers(fit):
    tables = {"summary": fit.summary(), "predict": fit.predict(draws=8).dropna(how="all").iloc[:3]}
    return {name: table.to_numpy().tolist() for name, table in tables.items()}


def main():
    warnings.simplefilter("ignore", bme.BayesMeWarning)
    stem = f"v{VERSION}-py{sys.version_info.major}{sys.version_info.minor}"
    for name, frequentist, model in models():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        for method, options in [("nuts", {"draws": 20, "chains": 2}), (frequentist, {})]:
            is_refused = method == "nuts" and name in ("curved", "weighted", "positive")
            if method is None or is_refused:
                continue
            if not (path := FOLDER / f"{stem}-{name}-{method}.nc").exists():
                fit = model.fit(method, seed=0, progress=False, **options)
                if method == "nuts" and name == "poisson_ar":
                    fit.compute_log_likelihood()
                if name == "priors":
                    fit.compute_log_prior()
                    fit.compute_log_likelihood()
                    fit.sample_posterior_predictive(4, subjects="known")
                groups = groups_of(fit.idata)  # fewer draws keep the file small
                groups["posterior"] = groups["posterior"].isel(draw=slice(20))
                fit.idata = as_inference_data(groups)
                fit.save(path)
                path.with_suffix(".json").write_text(json.dumps(answers(fit)) + "\n")
    if not (path := FOLDER / f"v{checkpoint.VERSION}-study.jsonl").exists():
        study = replicate(partial(simulate_counts, 40), {"gql": "gql"}, 3, checkpoint=path)
        path.with_suffix(".json").write_text(json.dumps(study.summary().to_numpy().tolist()) + "\n")


if __name__ == "__main__":
    main()
