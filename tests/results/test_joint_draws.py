"""``summary=False``: draws that are joint across rows, against dense algebra and enumeration."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import expit

import bayes_me as bme
from tests.helpers import (
    MISREAD,
    RATES,
    clinic_panel,
    drifting_panel,
    estimates,
    glmm,
    ignoring,
    mixed_errors_panel,
    model_of,
    noisy_panel,
    poisson_ar,
    quietly,
    short_nuts,
)
from tests.oracles.mixed import Covariate, effect_cov, given_records, normal_grid, slopes_on_truth

pytestmark = pytest.mark.filterwarnings("ignore:The prediction for a fitted row uses its own")

ALL = {"summary": False, "draws": 4000}
NOISY = {"w": bme.Classical(sd=0.6)}
W = Covariate("w", ["w"])
#: No z-score among a few thousand is beyond this, but for a chance of about one in a thousand.
MOST = 5.2


def untidy(data):
    """Shuffled, with dropout, blank responses and labels that are not positions."""
    data = data[~((data["id"] % 4 == 1) & (data["t"] >= 2))].copy()
    data["y"] = data["y"].mask((data["id"] % 5 == 2) & (data["t"] == 1))
    return data.sample(frac=1, random_state=0).rename(index=lambda x: x + 1000)


def flat(draws):
    return draws.to_numpy().reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)


def parameters_of(fit, draws):
    """The parameters at each of the draws, read from ``fit.idata`` by the draws' labels."""
    posterior, columns = fit.idata["posterior"], {}
    for name in posterior.data_vars:
        values = posterior[name].sel(chain=draws["chain"], draw=draws["draw"])
        labels = values[values.dims[2]].to_numpy().tolist() if values.ndim == 3 else [None]
        for label, column in zip(labels, flat(values).T, strict=True):
            is_bare = name in ("coefficient", "threshold")
            columns[name if label is None else label if is_bare else f"{name}[{label}]"] = column
    return [estimates(fit) | row for row in pd.DataFrame(columns).to_dict("records")]


def assert_white(z):
    """The columns have a mean of zero, a variance of one and no correlation."""
    assert_centred(z)
    first, second = np.triu_indices(z.shape[1])
    assert_centred(z[:, first] * z[:, second] - (first == second))


def assert_centred(values):
    scores = values.mean(axis=0) / values.std(axis=0) * np.sqrt(len(values))
    assert np.abs(scores).max() < MOST


def dense_laws(rows, p, covariate=W, effects=effect_cov):
    """The mean and covariance of one subject's true values and means, given its records."""
    _, mean, cov = given_records(rows, [covariate], p)
    slopes = np.nan_to_num(raw := slopes_on_truth(rows, covariate, p))
    centre = np.r_[mean, p["Intercept"] + p["z"] * rows["z"].to_numpy() + slopes @ mean]
    signal, m = slopes @ cov @ slopes.T + effects(rows, p), len(rows)
    joint = np.block([[cov, cov @ slopes.T], [slopes @ cov, signal]])
    seen = np.flatnonzero(rows["y"].notna().to_numpy() & ~np.isnan(raw).any(axis=1))
    total = signal[np.ix_(seen, seen)] + p.get("var_residual", 0) * np.eye(len(seen))
    gain = np.linalg.solve(total, joint[m + seen]).T
    centre = centre + gain @ (rows["y"].to_numpy()[seen] - centre[m + seen])
    joint = joint - gain @ joint[m + seen]
    return {"truth": (centre[:m], joint[:m, :m]), "mean": (centre[m:], joint[m:, m:])}


def whitened(fit, draws, asked, visits, what, **options):
    """The draws of the ``asked`` rows, as standard normals if they follow their dense law at their
    own parameters. ``visits`` has all rows of those subjects."""
    subjects = [rows for _, rows in visits.sort_values("t").groupby("id")]
    keys = pd.MultiIndex.from_frame(pd.concat(subjects)[["id", "t"]])
    places, found = keys.get_indexer(pd.MultiIndex.from_frame(asked[["id", "t"]])), []
    for p, values in zip(parameters_of(fit, draws), flat(draws), strict=True):
        laws = [dense_laws(x, p, **options)[what.replace("response", "mean")] for x in subjects]
        mean, cov = np.concatenate([x[0] for x in laws]), block_diag(*(x[1] for x in laws))
        cov = cov + (what == "response") * p.get("var_residual", 0) * np.eye(len(cov))
        root = np.linalg.cholesky(cov[np.ix_(places, places)])
        found.append(np.linalg.solve(root, values - mean[places]))
    return np.array(found)


@pytest.fixture(scope="module")
def gaussian():
    """Five visits, of which the first three are fitted."""
    data = untidy(noisy_panel(40, 5))
    return data, quietly(glmm(data[data["t"] < 3], errors=NOISY), "mcem")


def test_fitted_visits_and_later_ones_follow_their_joint_law(gaussian):
    data, fit = gaussian
    rows = data[data["id"].isin([0, 2])]
    draws = fit.predict(rows, summary=False, draws=400)
    assert draws.dims == ("chain", "draw", "row")
    assert draws["row"].to_numpy().tolist() == list(range(10))
    assert draws["draw"].to_numpy().tolist() == list(range(0, 1000, 10))
    assert draws.attrs["note"] == fit.idata["posterior"].attrs["note"]
    assert_white(whitened(fit, draws, rows, rows.assign(y=rows["y"].mask(rows["t"] > 2)), "mean"))


def test_a_new_subjects_responses_share_its_effects_and_no_others(gaussian):
    data, fit = gaussian
    rows = data[data["id"].isin([0, 1])]
    draws = fit.predict(rows, subjects="new", interval="response", summary=False, draws=400)
    assert_white(whitened(fit, draws, rows, rows.assign(y=np.nan), "response"))


def test_true_values_follow_their_joint_law_in_the_order_of_the_table(gaussian):
    data, fit = gaussian
    fitted, draws = data[data["t"] < 3], fit.true_values(summary=False, draws=400)
    assert draws.dims == ("chain", "draw", "row", "covariate")
    assert draws["subject"].to_numpy().tolist() == fitted["id"].tolist()
    chosen = np.flatnonzero(fitted["id"] < 3)
    rows = fitted.iloc[chosen]
    assert_white(whitened(fit, draws.sel(covariate="w", row=chosen), rows, rows, "truth"))


def test_a_new_subjects_mean_is_that_of_the_draw_with_its_labels(gaussian):
    _, fit = gaussian
    rows = pd.DataFrame({"w": [1, np.nan, 2], "z": [0, 0, 3]}, index=[7, 7, 3])
    with pytest.warns(bme.DataWarning, match="NaN in 1 row"):
        draws = fit.predict(rows, covariates="true", summary=False, draws=10**6)
    beta = fit.idata["posterior"]["coefficient"].to_numpy()
    np.testing.assert_allclose(draws, beta @ [[1, 1, 1], [1, np.nan, 2], [0, 0, 3]])


def test_versions_of_a_visit_share_its_effects_or_are_refused(gaussian):
    _, fit = gaussian
    rows = pd.DataFrame({"id": 0, "t": [1, 1, 9, 9], "w": [0, 1, 0, 1], "z": 0})
    draws = fit.predict(rows, covariates="true", summary=False, draws=20)
    slope = np.array([p["w"] for p in parameters_of(fit, draws)])
    np.testing.assert_allclose(
        flat(draws) - flat(draws)[:, :1], slope[:, None] * [0, 1, 0, 1], atol=1e-9
    )
    with pytest.raises(bme.DataError, match="comes a second time in row 3"):
        fit.predict(rows.iloc[2:], summary=False)
    with pytest.raises(bme.SpecificationError, match="summary must be True or False"):
        fit.predict(rows, summary="draws")


def test_calls_for_other_subjects_do_not_repeat_the_random_numbers(gaussian):
    data, fit = gaussian
    rows = [data[(data["id"] == subject) & (data["t"] == 4)] for subject in (0, 3)]
    first, again, other = (fit.predict(rows[k], summary=False) for k in (0, 0, 1))
    assert first.equals(again)
    # The parameters that they share explain little of either.
    assert abs(np.corrcoef(flat(first).T, flat(other).T)[0, 1]) < 0.2


@pytest.mark.slow
def test_a_posteriors_draws_belong_to_its_own_and_survive_a_file(tmp_path):
    data = untidy(noisy_panel(30, 4))
    fit = short_nuts(glmm(data[data["t"] < 3], errors=NOISY))
    fit.save(tmp_path / "fit.nc")
    loaded, rows = bme.load(tmp_path / "fit.nc"), data[data["id"] < 3]
    draws = loaded.predict(rows, interval="response", summary=False)
    assert draws.equals(fit.predict(rows, interval="response", summary=False))
    assert draws["draw"].equals(fit.idata["posterior"]["draw"])
    assert "note" not in draws.attrs
    visits = rows.assign(y=rows["y"].mask(rows["t"] > 2))
    assert_white(whitened(fit, draws, rows, visits, "response"))
    assert loaded.true_values(summary=False, draws=7).equals(
        fit.true_values(summary=False, draws=7)
    )
    versions = pd.DataFrame({"id": 0, "t": 1, "w": [0, 1], "z": 0})
    slopes = loaded.predict(versions, covariates="true", summary=False, draws=33).diff("row")
    np.testing.assert_allclose(flat(slopes)[:, 0], [p["w"] for p in parameters_of(fit, slopes)])
    means = loaded.marginal_differences("w", at={"w": [0, 2]}, summary=False, draws=33)
    np.testing.assert_allclose(flat(means)[:, 0], [2 * p["w"] for p in parameters_of(fit, means)])


@pytest.mark.slow
@pytest.mark.parametrize("serial", ["cholesky", "autoregressive"])
def test_serial_effects_run_on_through_later_and_skipped_visits(serial):
    data = untidy(noisy_panel(60, 7))
    covariance, effects = bme.Cholesky(garp="0 + I(step == 1) + I(step == 2)"), effect_cov
    if serial == "autoregressive":
        covariance = bme.Autoregressive(residual=False)

        def effects(rows, p):
            t = rows["t"].to_numpy()
            return p["var_serial"] * p["rho"] ** np.abs(t[:, None] - t)

    fit = quietly(glmm(data[data["t"] < 3], errors=NOISY, covariance=covariance), "mcem")
    visits = data[data["id"].isin([0, 3])]
    asked = visits[visits["t"].isin([3, 5, 6])]
    # A skipped visit has no reading, so its other columns say nothing of the rows that are asked.
    known = visits.assign(y=visits["y"].mask(visits["t"] > 2), w=visits["w"].mask(visits["t"] == 4))
    draws = fit.predict(asked, interval="response", summary=False)
    assert_white(whitened(fit, draws, asked, known, "response", effects=effects))
    draws = fit.predict(asked, subjects="new", interval="response", summary=False)
    new = visits.assign(y=np.nan, w=asked["w"])
    assert_white(whitened(fit, draws, asked, new, "response", effects=effects))
    with pytest.raises(bme.DataError, match=r"'t'|need the time"):
        fit.predict(asked.drop(columns="t"), subjects="new", interval="response", summary=False)


@pytest.mark.slow
def test_missed_visits_take_their_places_in_a_schedule():
    data = noisy_panel(80, 4).sample(frac=1, random_state=0)
    is_missed = (data["id"] == 0) & data["t"].isin([1, 2]) | (data["id"] == 3) & (data["t"] > 0)
    model = glmm(data[~is_missed], errors=NOISY, covariance=bme.Cholesky.unstructured())
    fit, asked = quietly(model, "mcem"), data[is_missed]

    def effects(rows, p):
        lower, logs = np.eye(4), [x for name, x in p.items() if name.startswith("innovation[")]
        for j, k in zip(*np.tril_indices(4, -1), strict=True):
            lower[j, k] = -p[f"garp[visit_pair[{j + 1},{k + 1}]]"]
        root = np.linalg.inv(lower) * np.exp(np.array(logs) / 2)
        return root @ root.T

    visits = data.assign(y=data["y"].mask(is_missed))[data["id"].isin([0, 3])]
    draws = fit.predict(asked, summary=False)
    assert_white(whitened(fit, draws, asked, visits, "mean", effects=effects))


@pytest.mark.slow
def test_history_terms_and_a_drifting_truth_follow_their_joint_law():
    data, errors = (
        drifting_panel(60, 5).sample(frac=1, random_state=0),
        {"w": bme.Classical(sd=0.6, drift=True)},
    )
    with pytest.warns(bme.DataWarning, match="Dropped 60 rows"):
        fit = quietly(
            glmm(
                data[data["t"] < 3],
                "y ~ w + lag(w) + z",
                errors=errors,
                fixed={"exposure_rho[w]": 0.7},
            ),
            "mcem",
        )
    visits = data[data["id"] < 2]
    asked, known = visits[visits["t"] > 0], visits.assign(y=visits["y"].mask(visits["t"] > 2))
    assert_white(whitened(fit, fit.predict(asked, summary=False), asked, known, "mean"))


@pytest.mark.slow
def test_a_constant_truth_is_shared_by_a_known_subjects_rows_and_refused_for_a_new_ones():
    data, errors = untidy(noisy_panel(40, 5)), {"w": bme.Classical(sd=1, level="subject")}
    data["w"] = data["r"] - 20
    fit = quietly(glmm(data[data["t"] < 3], errors=errors), "mcem")
    rows = data[data["id"].isin([0, 3])]
    asked, known = rows[rows["t"] > 1], rows.assign(y=rows["y"].mask(rows["t"] > 2))
    draws, constant = (
        fit.predict(asked, interval="response", summary=False),
        Covariate("w", ["w"], per_subject=True),
    )
    assert_white(whitened(fit, draws, asked, known, "response", covariate=constant))
    with pytest.raises(bme.SpecificationError, match="'w' is constant within a subject"):
        fit.predict(rows, subjects="new", interval="response", summary=False)


@pytest.mark.slow
def test_subjects_share_a_known_clinics_effect_and_an_unseen_one_is_refused():
    data = clinic_panel(12, 2, 2).sample(frac=1, random_state=0)
    fit = quietly(glmm(data, "y ~ z + (1 | id) + (1 | clinic)"), "mcem")
    rows = pd.DataFrame({"id": [0, 0, 1, 2, 90, 90, 91], "clinic": [0, 0, 0, 1, 0, 0, None]})
    rows = rows.assign(t=np.arange(7) + 5.0, z=0.5)
    draws, both, z = (
        fit.predict(rows, interval="response", summary=False),
        pd.concat([data, rows]),
        [],
    )
    same = [both[x].to_numpy(float)[:, None] == both[x].to_numpy(float) for x in ("id", "clinic")]
    n, eye = len(data), np.eye(len(both), dtype=bool)
    for p, values in zip(parameters_of(fit, draws), flat(draws), strict=True):
        cov = (
            p["var_subject"] * same[0] + p["var_clinic"] * (same[1] | eye) + p["var_residual"] * eye
        )
        mean, gain = (
            p["Intercept"] + p["z"] * both["z"].to_numpy(),
            np.linalg.solve(cov[:n, :n], cov[:n, n:]).T,
        )
        rest = values - mean[n:] - gain @ (data["y"].to_numpy() - mean[:n])
        z.append(np.linalg.solve(np.linalg.cholesky(cov[n:, n:] - gain @ cov[:n, n:]), rest))
    assert_white(np.array(z))
    with pytest.raises(bme.SpecificationError, match="has not seen clinic '77'"):
        fit.predict(rows.assign(clinic=77), interval="response", summary=False)


def assert_moments(draws, means, covariances):
    """Each of the (draws, quantities) has its own mean and covariance."""
    rest = draws - np.array(means)
    assert_centred(rest)
    assert_centred(
        (rest[:, :, None] * rest[:, None] - np.array(covariances)).reshape(len(rest), -1)
    )


def weighted_moments(values, weights):
    mean = values @ weights / weights.sum()
    return mean, (values * weights) @ values.T / weights.sum() - np.outer(mean, mean)


def of_independent(laws):
    return np.concatenate([x[0] for x in laws]), block_diag(*(x[1] for x in laws))


@pytest.mark.slow
def test_binary_means_have_the_moments_that_quadrature_gives():
    data = untidy(mixed_errors_panel(200, kind="bernoulli"))
    fit = quietly(glmm(data, family="bernoulli", errors=NOISY), "mcem", tol=0.3)
    rows = data[data["id"].isin([0, 1, 2])].sort_values(["id", "t"])
    draws, (points, logs) = fit.predict(rows, summary=False, draws=2000), normal_grid(4, 9)

    def law(own, p):
        _, mean, cov = given_records(own, [W], p)
        x = mean[:, None] + np.linalg.cholesky(cov) @ points[: len(own)]
        fixed = p["Intercept"] + p["w"] * x + p["z"] * own[["z"]].to_numpy()
        chance, y = expit(fixed + p["var_subject"] ** 0.5 * points[3]), own[["y"]].to_numpy()
        likelihood = np.where(np.isnan(y), 1, np.where(y == 1, chance, 1 - chance)).prod(axis=0)
        return weighted_moments(chance, np.exp(logs) * likelihood)

    subjects = [own for _, own in rows.groupby("id")]
    laws = [of_independent([law(own, p) for own in subjects]) for p in parameters_of(fit, draws)]
    assert_moments(flat(draws), *zip(*laws, strict=True))


def test_counts_carry_over_from_one_drawn_visit_to_the_next(tmp_path):
    rng, shape = np.random.default_rng(0), (60, 3)
    mean = np.exp(1.5 + 0.3 * rng.normal(size=(60, 1))) * np.ones(shape)
    y = rng.poisson(mean)
    for j in (1, 2):
        y[:, j] = rng.binomial(y[:, j - 1], 0.6) + rng.poisson(0.4 * mean[:, j])
    subject, t = np.indices(shape).reshape(2, -1)
    data = untidy(pd.DataFrame({"id": subject, "t": t, "y": y.ravel()}))
    quietly(poisson_ar(data, "y ~ 1", fixed={"rho": 0.6}), "gql").save(tmp_path / "fit.nc")
    fit = bme.load(tmp_path / "fit.nc")
    rows = pd.DataFrame({"id": [0, 0, 0, 99, 99], "t": [6, 3, 4, 2, 0]})
    draws, (points, logs) = (
        fit.predict(rows, interval="response", summary=False),
        normal_grid(1, 30),
    )

    def law(p, counts, t):
        """Given the subject's mean m, the counts are a Markov chain that is linear in m."""
        m, weights = np.exp(p["Intercept"] + p["var_subject"] ** 0.5 * points[0]), np.exp(logs)
        fade, last = np.zeros((len(t), 1)), 0
        if len(counts):
            weights = weights * stats.poisson.pmf(counts[0], m)
            for before, after in pairwise(counts):
                k = np.arange(min(before, after) + 1)[:, None]
                steps = stats.binom.pmf(k, before, 0.6) * stats.poisson.pmf(after - k, 0.4 * m)
                weights = weights * steps.sum(axis=0)
            fade, last = 0.6 ** (t[:, None] - 2.0), counts[-1]
        mean, between = weighted_moments(m + fade * (last - m), weights)
        variance = mean - last * fade[:, 0] ** 2
        earlier = np.where(t[:, None] < t, variance[:, None], variance)
        return mean, between + earlier * 0.6 ** np.abs(t[:, None] - t)

    t = rows["t"].to_numpy()
    laws = [
        of_independent([law(p, y[0], t[:3]), law(p, [], t[3:])]) for p in parameters_of(fit, draws)
    ]
    assert_moments(flat(draws), *zip(*laws, strict=True))
    with pytest.raises(bme.DataError, match="comes a second time"):
        fit.predict(rows.assign(t=5), interval="response", summary=False)


def bridge_rule(attenuation, n_nodes=60):
    """Evenly spread quantiles of the bridge distribution, times the attenuation."""
    points, logs = normal_grid(1, n_nodes)
    angle, below, above = np.pi * attenuation, stats.norm.cdf(points[0]), stats.norm.sf(points[0])
    return np.log(np.sin(angle * below) / np.sin(angle * above)), np.exp(logs)


@pytest.mark.slow
def test_ordinal_chances_and_true_categories_follow_their_enumerated_law():
    misread = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
    data = untidy(mixed_errors_panel(150, kind="ordinal"))
    errors = {"y": bme.Misclassified(matrix=misread), "v": MISREAD}
    fit = short_nuts(
        model_of("ordinal", data, "y ~ v + z", errors=errors, likelihood="joint"), draws=1000
    )
    chosen = np.flatnonzero(data["id"] < 3)
    chosen = chosen[np.lexsort((data["t"].iloc[chosen], data["id"].iloc[chosen]))]
    subjects = [own for _, own in data.iloc[chosen].groupby("id")]
    # The chain's coefficients are those of standardised columns, and of a centred last category.
    stages = {"first": data["z"][data["t"] == 0], "later": data["z"][data["t"] > 0]}
    scaling = {name: (z.mean(), z.std(ddof=0)) for name, z in stages.items()}

    def laws(own, p):
        """The moments of the chance of the top category, of the true v and of the true y."""
        (nodes, weights), z, y = (
            bridge_rule(p["attenuation"]),
            own[["z"]].to_numpy(),
            own["y"].to_numpy(),
        )
        s = np.array([*product([0, 1], repeat=len(own))]).T
        first, later = (
            p[f"exposure[v=1|{x}:Intercept]"] + p[f"exposure[v=1|{x}:z]"] * (z - a) / b
            for x, (a, b) in scaling.items()
        )
        up = expit(
            np.r_[first[:1] + 0 * s[:1], later[1:] + p["exposure[v=1|after 1]"] * (s[:-1] - 0.5)]
        )
        prior = np.prod(np.where(s, up, 1 - up) * RATES[s, own[["v"]].to_numpy()], axis=0)
        linear = (p["v[T.1]"] * s + p["z"] * z)[:, :, None] + nodes
        above = [expit((p[f"y>={k}"] + linear) / p["attenuation"]) for k in (1, 2)]
        chances = np.stack([1 - above[0], above[0] - above[1], above[1]]).reshape(3, len(own), -1)
        seen = ~np.isnan(y)
        joint = chances * np.where(seen, misread[:, np.nan_to_num(y).astype(int)], 1)[:, :, None]
        weights = np.outer(prior, weights).ravel() * joint.sum(axis=0).prod(axis=0)
        level, square = (
            np.tensordot(x, joint / joint.sum(axis=0), 1)[seen] for x in ([0, 1, 2], [0, 1, 4])
        )
        mean, cov = weighted_moments(np.r_[s.repeat(len(nodes), axis=1), level], weights)
        within = np.r_[np.zeros(len(own)), (square - level**2) @ weights / weights.sum()]
        return weighted_moments(chances[2], weights), (mean, cov + np.diag(within))

    chances, truths = fit.predict(data.iloc[chosen], **ALL), fit.true_values(**ALL)
    expected = [[laws(own, p) for own in subjects] for p in parameters_of(fit, chances)]
    assert chances["category"].to_numpy().tolist() == [0, 1, 2]
    assert (truths.sel(covariate="y").isnull() == data["y"].isna().to_numpy()).all()
    of_subjects = [
        truths.sel(row=chosen[data["id"].iloc[chosen] == k], covariate=x)
        for k in range(3)
        for x in "vy"
    ]
    found = flat(chances.sel(category=2)), np.hstack([flat(x.dropna("row")) for x in of_subjects])
    for k, draws in enumerate(found):
        assert_moments(
            draws, *zip(*(of_independent([x[k] for x in each]) for each in expected), strict=True)
        )


def test_true_categories_keep_their_labels_and_validated_values():
    data = untidy(mixed_errors_panel(60))
    checked = (data["id"] % 2 == 0).to_numpy()
    data = data.assign(
        v=data["v"].map({0: "no", 1: "yes"}), s=data["s"].map({0: "no", 1: "yes"}).where(checked)
    )
    errors = {"v": bme.Misclassified(sensitivity=0.85, specificity=0.9, positive="yes", truth="s")}
    draws = quietly(glmm(data, "y ~ v", errors=errors, covariance=None), "mcem").true_values(
        summary=False, draws=40
    )
    assert draws.attrs["categories[v]"] == "0: no, 1: yes"
    assert (flat(draws) == (data["s"] == "yes").to_numpy())[:, checked].all()
    assert flat(draws)[:, ~checked].std(axis=0).max() > 0.3


def test_draws_without_a_known_spread_are_nan():
    data = noisy_panel(40).assign(y=lambda d: 1 * (d["z"] > 0))
    with ignoring(bme.BayesMeWarning):
        fit = quietly(glmm(data, "y ~ z", family="bernoulli", covariance=None), "mcem")
    for options in ({}, {"interval": "response"}):
        with pytest.warns(bme.IdentificationWarning, match="no standard error for"):
            draws = fit.predict(
                data.iloc[[np.abs(data["z"]).argmin()]], summary=False, draws=8, **options
            )
        assert draws.isnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "formula"),
    [
        ("ordinal", "gee2", "y ~ v + z"),
        ("ordinal", "nuts", "y ~ w + v + z"),
        ("counts", "gql", "y ~ w + z"),
        ("gaussian", "calibration", "y ~ w + z"),
        ("bernoulli", "corrected", "y ~ w + z"),
    ],
)
def test_each_rows_draws_agree_with_its_summary(kind, method, formula):
    data = untidy(mixed_errors_panel(150, kind=kind))
    errors = {k: x for k, x in {"w": bme.Classical(sd=0.5), "v": MISREAD}.items() if k in formula}
    model, rows = model_of(kind, data, formula, errors=errors), data.iloc[:8]
    fit = short_nuts(model, draws=500) if method == "nuts" else quietly(model, method)

    def assert_agree(draws, estimate, se):
        # A frequentist estimate is at the parameters' centre, and its SE may be the delta method's.
        assert np.abs((draws.mean(axis=0) - estimate) / se).max() < 0.5
        assert draws.std(axis=0) == pytest.approx(se, rel=0.2)

    options = [{}, {"subjects": "new"}, {"covariates": "true"}]
    for each in options + [{"interval": "response"}] * (kind != "ordinal"):
        with ignoring(bme.SpecificationWarning):
            table, draws = (fit.predict(rows, summary=x, **each) for x in (True, False))
        assert_agree(flat(draws), *(table[x].to_numpy().ravel() for x in ("estimate", "se")))
    table, draws = fit.true_values(), fit.true_values(summary=False)
    if "w" in errors:
        assert_agree(flat(draws.sel(covariate="w")), *table["w"][["estimate", "se"]].to_numpy().T)
    if "v" in errors:
        gaps = flat(draws.sel(covariate="v")).mean(axis=0) - table["v", 1]
        assert np.abs(gaps).max() < MOST * 0.5 / np.sqrt(1000)
