import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.stats import norm

import bayes_me as bme
from bayes_me.layers import TrueCovariates
from bayes_me.layers.densities import logistic_normal_mean
from bayes_me.layers.measurement import ErrorLaw, Records
from tests.helpers import at_values, evaluate, noisy_panel
from tests.oracles.mixed import Covariate, given_records

pytestmark = pytest.mark.usefixtures("python_backend")

COVARIATES = [
    Covariate("a", ["w", "w_again"], "x_seen", "sd", correlation=0.3, exposure=["Intercept"]),
    Covariate("b", ["v"], exposure=["Intercept"]),
]


def random_layer(data, seed):
    """The layer's inputs, and the same parameters by name."""
    rng, n = np.random.default_rng(seed), len(data)
    between, within = rng.normal(size=(2, 2, 2))
    mean, sd, slope, shift = rng.normal(size=2), *rng.uniform(0.3, 2, (3, 2))
    named = {}
    for index, name in enumerate("ab"):
        named[f"exposure[{name}|Intercept]"], named[f"error_var[{name}]"] = (
            mean[index],
            sd[index] ** 2,
        )
        named[f"calibration[{name}|truth]"] = slope[index]
        named[f"calibration[{name}|Intercept]"] = shift[index]
    for part, root in [("between", between), ("within", within)]:
        (first, cross), (_, second) = root @ root.T
        named |= {f"exposure_{part}[a]": first, f"exposure_{part}[b]": second}
        named[f"exposure_{part}_corr[a,b]"] = cross / np.sqrt(first * second)
    nothing, ones = np.full(n, np.nan), np.ones(n)
    records = Records(
        data["id"].to_numpy(),
        np.stack([data[["w", "w_again"]], np.column_stack([data["v"], nothing])], axis=1),
        np.column_stack([data["x_seen"], nothing]),
        np.array([0.3, 0]),
        np.column_stack([data["sd"], ones]),
        np.ones((n, 2)),
    )
    law = np.outer(ones, mean), between, within, sd, slope, np.outer(ones, shift), np.zeros((n, 2))
    return records, (*law, np.zeros((n, 2, 0))), named


@pytest.mark.parametrize("seed", range(3))
def test_the_truth_given_the_records_is_the_conditional_normal(seed):
    data = noisy_panel(12, 3, seed).drop(index=[0, 7, 8]).assign(sd=lambda d: 1 + (d["id"] == 3))
    records, arrays, named = random_layer(data, seed)
    given = records.condition(ErrorLaw(*map(pt.as_tensor, arrays)))
    logp, mean, shared, own = evaluate(given.logp, given.mean, given.shared, given.own)
    for subject, rows in data.groupby("id"):
        at = (data["id"] == subject).to_numpy()
        cov = np.einsum("jaq,tbq->ajbt", shared[at], shared[at])
        cov += np.einsum("jaq,jbq,jt->ajbt", own[at], own[at], np.eye(len(rows)))
        found = logp[subject], mean[at].T.ravel(), cov.reshape(2 * len(rows), -1)
        for ours, expected in zip(found, given_records(rows, COVARIATES, named), strict=True):
            np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-5)


def test_drawn_records_follow_the_density():
    # Under the law itself, twice the fall from the top of a normal density is a chi-square.
    records, arrays, _ = random_layer(noisy_panel(1500, 3), 0)
    law = ErrorLaw(*map(pt.as_tensor, arrays))
    centre = records.draw(
        ErrorLaw(arrays[0], *(0 * x for x in arrays[1:4]), *arrays[4:]), np.random.default_rng(0)
    )
    drawn = records.draw(ErrorLaw(*arrays), np.random.default_rng(0))
    top, found = evaluate(*(records.condition(law, x).logp.sum() for x in (centre, drawn)))
    assert 2 * (top - found) == pytest.approx(len(drawn), abs=4 * np.sqrt(2 * len(drawn)))


def test_true_covariates_shrinks_a_single_reading_by_its_reliability():
    readings = np.array([[4.0], [np.nan], [-1.0]])
    with pm.Model() as model:
        truth = TrueCovariates(
            "x", subject=[7, 8, 9], readings=readings, mean=1, between_root=[[2.0]],
            within_root=None, error_sd=1,
        )  # fmt: skip
    found = at_values(model, truth, x_standardised__=np.ones((3, 1)))
    np.testing.assert_allclose(found[:, 0], [3.4 + 0.8**0.5, 3, -0.6 + 0.8**0.5], rtol=1e-6)
    logp = at_values(model, model.logp(model["x_records"], sum=False)[0])
    np.testing.assert_allclose(logp, norm.logpdf([4, -1], [3.4, -0.6], 1), 1e-6)
    prior = evaluate(pm.logp(model["x"], np.array([[2.0], [0], [5]])))
    assert prior == pytest.approx(norm.logpdf([2, 0, 5], 1, 2).sum())


def test_the_error_layer_returns_the_truth_in_the_users_order():
    data = noisy_panel(20).sample(frac=1, random_state=0)
    errors = {"w": bme.Classical(truth="x_seen"), "assigned": bme.Berkson(sd=0.5)}
    layer = bme.ErrorLayer(data, subject="id", time="t", errors=errors, exposure="1 + z")
    with pm.Model() as model:
        truth = layer.true_covariates()
    seen = data["x_seen"].notna()
    np.testing.assert_allclose(at_values(model, truth["w"])[seen], data["x_seen"][seen], atol=1e-3)
    np.testing.assert_allclose(at_values(model, truth["assigned"]), data["assigned"])
    prior = pm.sample_prior_predictive(3, model=model, random_seed=0)
    assert prior.prior_predictive["true_value_records"].shape == (1, 3, 60 + seen.sum())
    assert {"error_var", "reliability", "exposure"} <= set(prior.prior.data_vars)
    with pytest.raises(bme.DataError, match="must line up with your rows"):
        bme.ErrorLayer(data, subject="id", errors=errors, exposure="1 + v")


@pytest.mark.parametrize("variance", [0, 0.5, 8.9, 9.1, 400, 1e6])
def test_the_logistic_normal_mean_is_accurate_at_any_variance(variance):
    logits, grid = np.array([-9.0, -1, 0, 3]), np.linspace(-9, 9, 400_001)
    curve = 0.5 + 0.5 * np.tanh((logits[:, None] + np.sqrt(variance) * grid) / 2)
    found = evaluate(logistic_normal_mean(pt.as_tensor(logits), np.full(4, float(variance))))
    np.testing.assert_allclose(found, curve @ norm.pdf(grid) * (grid[1] - grid[0]), atol=1e-6)
