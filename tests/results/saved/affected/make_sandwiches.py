"""Write the saved fits over few or unequal units. Those here were written by commit da77d0e."""

import warnings
from pathlib import Path

import bayes_me as bme
from tests.few_units import trial

BY_CLINIC = {"cluster": "clinic"}
MODELS = {
    "units-one-treated": ("y ~ arm", trial([2] * 40, [0]), BY_CLINIC),
    "units-balanced": ("y ~ arm + x", trial([2] * 40, range(20)), BY_CLINIC),
    "levels-treated": ("y ~ arm + (1 | clinic)", trial([8] * 8, range(4), sd_clinic=1), {}),
    "levels-within": ("y ~ x + (1 | clinic)", trial([8] * 8, [], sd_clinic=1), {}),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, (formula, data, options) in MODELS.items():
        fit = bme.GLMM(formula, data, **options).fit("mcem", progress=False)
        fit.save(Path(__file__).with_name(f"{name}.nc"))
        print(name, fit.summary().iloc[1][["se", "upper", "p_value"]].tolist())
