"""A Gaussian mixed model with any groups and one noisy covariate, as one dense normal vector."""

import numpy as np
from scipy.optimize import minimize
from scipy.stats import multivariate_normal


def same(data, *keys):
    """(rows, rows) Whether two rows agree in all of these columns."""
    return np.all([data[key].to_numpy()[:, None] == data[key].to_numpy() for key in keys], axis=0)


def design_of(data, names):
    return np.column_stack([np.ones(len(data)) if x == "Intercept" else data[x] for x in names])


def effects_cov(values, group, names):
    sd = np.sqrt([values[f"var_{group}" + f"[{x}]" * (x != "Intercept")] for x in names])
    corr = np.eye(len(names))
    for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
        corr[i, j] = corr[j, i] = values.get(f"corr_{group}[{names[i]},{names[j]}]", 0)
    return corr * np.outer(sd, sd)


def response_cov(data, values, terms):
    """Given the truth. ``terms`` has the keys and the effects of each group, by its name."""
    cov = values.get("var_residual", 0) * np.eye(len(data))
    for group, (keys, names) in terms.items():
        design = design_of(data, names)
        cov += same(data, *keys) * (design @ effects_cov(values, group, names) @ design.T)
    if "var_serial" in values:
        apart = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
        cov += same(data, "id") * values["var_serial"] * values["rho"] ** apart
    return cov


def truth_law(data, values, terms):
    stem = "exposure[w|"
    names = [name[len(stem) : -1] for name in values if name.startswith(stem)]
    mean = design_of(data, names) @ [values[f"{stem}{name}]"] for name in names]
    apart = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
    within = values.get("exposure_within[w]", 0) * values.get("exposure_rho[w]", 0) ** apart
    cov = same(data, "id") * (values["exposure_between[w]"] + within)
    for group, (keys, _) in terms.items():
        cov += same(data, *keys) * values.get(f"exposure_{group}[w]", 0)
    return mean, cov


def joint_law(data, values, terms):
    """The mean and covariance of (y, w), or of y alone if the model has no error."""
    exact = [name for name in ("Intercept", "t", "z", "x") if name in values]
    mean, cov = (
        design_of(data, exact) @ [values[x] for x in exact],
        response_cov(data, values, terms),
    )
    if "error_var[w]" not in values:
        return mean, cov
    (centre, truth), eye = truth_law(data, values, terms), np.eye(len(data))
    slopes = values["w"] * eye + values.get("subject_mean(w)", 0) * (
        own := same(data, "id")
    ) / own.sum(1)
    loadings = np.vstack([slopes, eye])
    joint = loadings @ truth @ loadings.T
    joint += np.block([[cov, 0 * eye], [0 * eye, values["error_var[w]"] * eye]])
    return np.r_[mean, 0 * mean] + loadings @ centre, joint


def observed(data, values):
    return np.r_[data["y"], data["w"] if "error_var[w]" in values else []]


def loglik(data, values, terms):
    (mean, cov), seen = joint_law(data, values, terms), observed(data, values)
    kept = ~np.isnan(seen)
    return multivariate_normal(mean[kept], cov[np.ix_(kept, kept)]).logpdf(seen[kept])


def conditional(data, values, terms, row):
    """The mean and variance of one row's missing y, given all that is seen."""
    (mean, cov), seen = joint_law(data, values, terms), observed(data, values)
    kept = ~np.isnan(seen)
    gain = np.linalg.solve(cov[np.ix_(kept, kept)], cov[kept, row])
    return mean[row] + gain @ (seen - mean)[kept], cov[row, row] - gain @ cov[kept, row]


def poisson_laplace(counts, design, level):
    """The coefficients, variance and log-likelihood that maximise Laplace's approximation for an
    intercept in each level, as lme4 does."""
    from scipy.stats import poisson

    def deviance(parameters):
        predictor, variance = design @ parameters[:-1], np.exp(parameters[-1])
        effect = np.zeros(level.max() + 1)
        for _ in range(50):
            mean = np.bincount(level, np.exp(predictor + effect[level]))
            step = (np.bincount(level, counts) - mean - effect / variance) / (mean + 1 / variance)
            effect += np.clip(step, -1, 1)
        fitted = poisson.logpmf(counts, np.exp(predictor + effect[level])).sum()
        return np.sum(effect**2 / variance + np.log1p(variance * mean)) / 2 - fitted

    found = minimize(deviance, np.zeros(design.shape[1] + 1))
    return found.x[:-1], np.exp(found.x[-1]), -found.fun
