import numpy as np
import pymc as pm
import pytest
from scipy.stats import multivariate_normal

import bayes_me as bme
from bayes_me.layers import ModifiedCholesky
from tests.helpers import at_values

pytestmark = pytest.mark.usefixtures("python_backend")


def random_panel(seed):
    rng = np.random.default_rng(seed)
    subject = np.repeat(list("cab"), rng.integers(1, 6, 3))
    n = len(subject)
    garp, log_innovation, mean = rng.normal(size=(n, seed % 3 + 1)), *rng.normal(size=(2, n))
    lower = np.eye(n)
    for j, k in np.ndindex(garp.shape):
        if j > k and subject[j - k - 1] == subject[j]:
            lower[j, j - k - 1] = -garp[j, k]
    root = np.linalg.inv(lower) * np.exp(log_innovation / 2)
    return {"garp": garp, "log_innovation": log_innovation, "subject": subject, "mean": mean}, root


@pytest.mark.parametrize("seed", range(4))
def test_both_forms_are_the_normal_with_t_sigma_t_equal_to_d(seed):
    arguments, root = random_panel(seed)
    standard = np.random.default_rng(seed).normal(size=len(root))
    value, cov = arguments["mean"] + root @ standard, root @ root.T
    with pm.Model() as model:
        plain = ModifiedCholesky("u", **arguments)
        observed = ModifiedCholesky("y", observed=value, **arguments)
    np.testing.assert_allclose(at_values(model, plain, u_innovation=standard), value)
    expected = [
        multivariate_normal.logpdf(value[rows], arguments["mean"][rows], cov[np.ix_(rows, rows)])
        for rows in (arguments["subject"] == label for label in "cab")
    ]
    np.testing.assert_allclose(at_values(model, model.logp(observed, sum=False)[0]), expected)


def test_draws_have_the_first_order_covariance():
    with pm.Model():
        subject = np.repeat(np.arange(20_000), 2)
        u = ModifiedCholesky("u", garp=0.8, log_innovation=np.log(2), subject=subject, centred=True)
    draws = pm.draw(u, random_seed=0, mode="FAST_COMPILE").reshape(-1, 2)
    np.testing.assert_allclose(np.cov(draws.T), [[2, 1.6], [1.6, 3.28]], rtol=0.04)


def test_scattered_subjects_are_refused():
    with pm.Model(), pytest.raises(bme.SpecificationError, match="adjacent"):
        ModifiedCholesky("u", garp=0.5, log_innovation=0, subject=[1, 2, 1])
