"""Write the saved fits with dropout and blanks, and what each predicted. Those here were written by
commit da77d0e."""

import json
import warnings
from pathlib import Path

import bayes_me as bme
from tests.leaving import baseline_exposure, differential_readings, lagged_exposure, with_blanks


def models():
    once, noisy = {"w": bme.Classical(sd=0.7, level="subject")}, {"w": bme.Classical(sd=0.7)}
    misread = {"v": bme.Misclassified(sensitivity=0.85, specificity=0.85, level="subject")}
    differential = {"w": bme.Calibrated(truth="x_seen", formula="1 + y")}
    yield "follow-up", "y ~ w + t", baseline_exposure(60, 0), once
    yield "follow-up-category", "y_of_s ~ v + t", baseline_exposure(60, 0), misread
    rising = baseline_exposure(150, 0).assign(v=lambda d: 1 * (d["z"] + d["t"] > 1))
    yield "shares", "y ~ v + t", rising, {"v": bme.Misclassified(sensitivity=0.9, specificity=0.9)}
    yield "none", "y_with_z ~ w + z", baseline_exposure(40, 0, leaves=False), once
    yield "blank", "y ~ w + lag(w) + z", with_blanks(lagged_exposure(40, 0), ["z"], 0.25, 0), noisy
    yield "differential", "y ~ w + lag(w) + z", differential_readings(40, 0), differential


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    answers = {}
    for name, formula, data, errors in models():
        model = bme.GLMM(formula, data, subject="id", time="t", errors=errors)
        fit = model.fit("mcem", seed=0, progress=False, max_draws=128)
        fit.save(Path(__file__).with_name(f"dropout-{name}.nc"))
        predicted = fit.predict(data.iloc[:15], subjects="new", draws=8)["estimate"]
        answers[name] = [fit.summary()["estimate"].tolist(), predicted.dropna().tolist()]
    _, formula, data, errors = next(models())
    model = bme.GLMM(formula, data, subject="id", time="t", errors=errors)
    checkpoint = Path(__file__).with_name("dropout-sensitivity.jsonl")
    bme.sensitivity(model, {"w": {"sd": [0.5]}}, "mcem", checkpoint=checkpoint, progress=False)
    Path(__file__).with_name("dropout.json").write_text(json.dumps(answers) + "\n")
