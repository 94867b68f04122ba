"""Likelihoods of the mixed models from dense covariances and quadrature, by parameter name."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


@dataclass
class Covariate:
    """``readings`` are columns; ``sd`` names a column of relative error SDs."""

    name: str
    readings: list
    truth: str | None = None
    sd: str | None = None
    correlation: float = 0.0
    berkson: bool = False
    per_subject: bool = False
    exposure: list = field(default_factory=lambda: ["Intercept", "z"])


def column(rows, term):
    return np.ones(len(rows)) if term == "Intercept" else rows[term].to_numpy(dtype=float)


def drift(rows, c, p):
    """The lower root of the correlation rho ** (time apart), which weighs the innovations."""
    rho, time = p.get(f"exposure_rho[{c.name}]", 0.0), column(rows, "t")
    return np.linalg.cholesky(rho ** np.abs(time[:, None] - time))


def history_weights(rows, c):
    """By term, the matrix that takes a covariate's true values to it. NaN where it has none."""
    m, own = len(rows), rows[[*(c.readings or [c.name]), *filter(None, [c.truth])]]
    recorded = np.tile(own.notna().any(axis=1).to_numpy(float), (m, 1))
    with np.errstate(invalid="ignore"):
        mean, so_far = (x / x.sum(axis=1, keepdims=True) for x in (recorded, np.tril(recorded)))

    def lagged(matrix, steps):
        return np.vstack([np.full((steps, m), np.nan), matrix])[:m]

    return {
        c.name: np.eye(m),
        f"lag({c.name})": lagged(np.eye(m), 1),
        f"lag({c.name}, 2)": lagged(np.eye(m), 2),
        f"subject_mean({c.name})": mean,
        f"cummean({c.name})": so_far,
        f"lag(cummean({c.name}))": lagged(so_far, 1),
    }


def slopes_on_truth(rows, c, p):
    """(rows, true values) Of the response, from each term and its product with z."""
    z, terms = column(rows, "z")[:, None], history_weights(rows, c).items()
    return sum((p.get(k, 0) + p.get(f"{k}:z", 0) * z) * x for k, x in terms if {k, f"{k}:z"} & {*p})


def truth_law(rows, covariates, p):
    """The mean and covariance of the true values, covariate after covariate."""
    m, means, blocks = len(rows), [], []
    ones, entry = np.ones((m, m)), np.argmax(rows["y"].notna()) if "y" in rows else 0
    for c in covariates:
        applied = (lambda x: np.asarray(x)[entry]) if c.per_subject else np.asarray
        terms = [] if c.berkson else c.exposure
        mean = sum(p[f"exposure[{c.name}|{t}]"] * applied(column(rows, t)) for t in terms)
        means.append(column(rows, c.name) if c.berkson else mean + np.zeros(m))
        blocks.append([])
        for d in covariates:
            block = np.zeros((m, m))
            for part, shape in [
                ("between", ones),
                ("within", drift(rows, c, p) @ drift(rows, d, p).T),
            ]:
                first, second = (p.get(f"exposure_{part}[{x.name}]", 0) for x in (c, d))
                pairs = [f"exposure_{part}_corr[{a.name},{b.name}]" for a, b in [(c, d), (d, c)]]
                correlation = 1 if c is d else sum(p.get(name, 0) for name in pairs)
                block = block + correlation * np.sqrt(first * second) * shape
            if c is d and c.berkson:
                block = error_cov(rows, c, p, 1)
            blocks[-1].append(block)
    return np.concatenate(means), np.block(blocks)


def error_cov(rows, c, p, replicates):
    sd = np.tile(column(rows, c.sd or "Intercept"), replicates)
    share = 1 if c.berkson and c.per_subject else c.correlation
    return p[f"error_var[{c.name}]"] * np.outer(sd, sd) * (share + (1 - share) * np.eye(len(sd)))


def records(rows, covariates, p):
    """values = shift + loading . truth + noise of the covariance that is returned last."""
    m, values, shifts, loadings, noises = len(rows), [], [], [], []
    for index, c in enumerate(covariates):
        pick = np.kron(np.eye(len(covariates))[index], np.eye(m))
        if c.readings:
            bias = {k.split("|")[1][:-1]: v for k, v in p.items() if f"calibration[{c.name}|" in k}
            slope = bias.pop("truth", 1)
            shift = np.zeros(m) + sum(v * column(rows, term) for term, v in bias.items())
            values += [column(rows, name) for name in c.readings]
            shifts += [shift] * len(c.readings)
            loadings += [slope * pick] * len(c.readings)
            noises.append(error_cov(rows, c, p, len(c.readings)))
        if c.truth:
            values.append(column(rows, c.truth))
            shifts.append(np.zeros(m))
            loadings.append(pick)
            noises.append(np.zeros((m, m)))
    if not values:
        return np.zeros(0), np.zeros(0), np.zeros((0, m * len(covariates))), np.zeros((0, 0))
    return np.concatenate(values), np.concatenate(shifts), np.vstack(loadings), block_diag(*noises)


def effect_cov(rows, p):
    """A random intercept, or GARPs for one and two steps with innovations that depend on z."""
    m = len(rows)
    if "innovation[Intercept]" not in p:
        return np.full((m, m), p.get("var_subject", 0.0))
    lower = np.eye(m) - sum(p.get(f"garp[I(step == {k})]", 0) * np.eye(m, k=-k) for k in (1, 2))
    variances = np.exp(p["innovation[Intercept]"] + p.get("innovation[z]", 0) * column(rows, "z"))
    inverse = np.linalg.inv(lower)
    return inverse @ np.diag(variances) @ inverse.T


def gaussian_loglik(data, covariates, p):
    """y ~ covariates + z, with any history terms, and any product of those and z."""
    total = 0.0
    for _, rows in data.groupby("id"):
        z = column(rows, "z")
        mean, cov = truth_law(rows, covariates, p)
        values, shift, loading, noise = records(rows, covariates, p)
        slopes = np.hstack([slopes_on_truth(rows, c, p) for c in covariates])
        values = np.r_[values, rows["y"].mask(np.isnan(slopes).any(axis=1))]
        loading = np.vstack([loading, np.nan_to_num(slopes)])
        centre = np.r_[shift, p["Intercept"] + p["z"] * z] + loading @ mean
        own = effect_cov(rows, p) + p.get("var_residual", 0) * np.eye(len(rows))
        joint = loading @ cov @ loading.T + block_diag(noise, own)
        seen = ~np.isnan(values)
        if seen.any():
            total += multivariate_normal.logpdf(
                values[seen], centre[seen], joint[np.ix_(seen, seen)]
            )
    return total


def normal_grid(dimension, n_nodes):
    """Gauss-Hermite points (dimension, points) and their log weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    index = np.indices([n_nodes] * dimension).reshape(dimension, -1)
    return nodes[index], np.log(weights / weights.sum())[index].sum(axis=0)


def integrate(conditional, mean, cov, n_nodes):
    """log E exp(conditional(v)) for normal v, where ``conditional`` takes (dimension, points)."""
    variances, directions = np.linalg.eigh(cov)
    root = (directions * np.sqrt(np.abs(variances)))[:, variances > 1e-10]
    points, log_weights = normal_grid(root.shape[1], n_nodes)
    return logsumexp(conditional(mean[:, None] + root @ points) + log_weights)


def given_records(rows, covariates, p):
    """The log-density of the records, and the mean and covariance of the truth given them."""
    mean, cov = truth_law(rows, covariates, p)
    values, shift, loading, noise = records(rows, covariates, p)
    seen = ~np.isnan(values)
    if not seen.any():
        return 0.0, mean, cov
    residual, loading = (values - shift - loading @ mean)[seen], loading[seen]
    joint = loading @ cov @ loading.T + noise[np.ix_(seen, seen)]
    gain = cov @ loading.T @ np.linalg.inv(joint)
    logp = multivariate_normal.logpdf(residual, cov=joint)
    return logp, mean + gain @ residual, cov - gain @ loading @ cov


def newton_check(loglik, estimates, names, se):
    """The Newton step in standard errors, and standard errors, by central differences."""
    steps = 0.02 * np.diag(se)

    def at(move):
        return loglik(
            estimates | dict(zip(names, [estimates[n] for n in names] + move, strict=True))
        )

    centre, up, down = at(0 * steps[0]), *(np.array([at(s * h) for h in steps]) for s in (1, -1))
    hessian = np.diag(up + down - 2 * centre)
    for i, j in zip(*np.tril_indices(len(names), -1), strict=True):
        both = at(steps[i] + steps[j]) + at(-steps[i] - steps[j]) - 2 * centre
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    cov = np.linalg.inv(-hessian)
    return 0.02 * cov @ (up - down) / 2, 0.02 * np.asarray(se) * np.sqrt(np.diag(cov))


def corrected_logliks(data, covariates, p):
    """By subject, Nakamura's l(W) + tr(inv(V) cov(e beta)) / 2 for y ~ covariates + z.

    W is a validated truth, or else the mean of its readings, once those are calibrated.
    """
    found = []
    for _, rows in data.groupby("id"):
        m, residual = len(rows), rows["y"].to_numpy() - p["Intercept"] - p["z"] * column(rows, "z")
        of_errors = np.zeros((m, m))
        for c in covariates:
            values, shift, loading, noise = records(rows, [c], p)
            is_truth = np.arange(len(values)) >= m * len(c.readings)
            is_own = ((loading != 0) | c.per_subject).T & ~np.isnan(values)
            counts = np.where(
                (is_own & is_truth).any(axis=1, keepdims=True), is_own & is_truth, is_own
            )
            average = (
                counts / np.maximum(counts.sum(axis=1, keepdims=True), 1) / loading.sum(axis=1)
            )
            slopes = slopes_on_truth(rows, c, p)
            residual = residual - slopes @ average @ np.nan_to_num(values - shift)
            residual[(slopes != 0) @ ~counts.any(axis=1)] = np.nan
            through = np.nan_to_num(slopes) @ average
            of_errors += through @ noise @ through.T
        seen = np.ix_(*[~np.isnan(residual)] * 2)
        cov = (effect_cov(rows, p) + p.get("var_residual", 0) * np.eye(m))[seen]
        loglik = multivariate_normal.logpdf(residual[seen[0][:, 0]], cov=cov) if cov.size else 0
        found.append(loglik + np.trace(np.linalg.solve(cov, of_errors[seen])) / 2)
    return np.array(found)
