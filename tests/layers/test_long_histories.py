"""Means over hundreds of visits of an error-prone covariate."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy.linalg import block_diag
from scipy.sparse import block_diag as sparse_block_diag
from scipy.sparse import csr_array, eye_array
from scipy.stats import multivariate_normal

import bayes_me as bme
from bayes_me.layers.sparse import Sparse
from tests.helpers import evaluate, ignoring, mcem


@pytest.mark.parametrize("per_row", [1, 2])
def test_products_of_a_matrix_with_long_rows_are_the_dense_ones(per_row):
    rng = np.random.default_rng(0)
    dense = block_diag(*(rng.normal(size=(n, per_row * n)) for n in (90, 3, 120)))
    weight = rng.random(len(dense)) * (rng.random(len(dense)) < 0.8)
    right, left = (rng.normal(size=(n, 3)) for n in dense.shape[::-1])
    matrix, weights = Sparse.of(csr_array(dense)), pt.as_tensor(weight)
    gram = matrix.gram(weights)
    assert len(gram.rows) < dense.size * per_row
    found = evaluate(gram.values, matrix.times(right), matrix.transposed_times(left))
    lower = csr_array((found[0], (gram.rows, gram.columns)), gram.shape).toarray()
    np.testing.assert_allclose(lower, np.tril(dense.T * weight @ dense), atol=1e-10)
    np.testing.assert_allclose(found[1], dense @ right)
    np.testing.assert_allclose(found[2], dense.T @ left)


@pytest.mark.slow
def test_a_subjects_mean_over_300_visits_has_the_dense_likelihood():
    rng, sizes = np.random.default_rng(0), np.array([300, 20, 5, 5, 5])
    subject = np.arange(len(sizes)).repeat(sizes)
    x = rng.normal(size=len(sizes))[subject] + rng.normal(size=len(subject))
    mean, noise = (np.bincount(subject, x) / sizes)[subject], rng.normal(size=(2, len(x)))
    data = pd.DataFrame({"id": subject, "w": x + 0.5 * noise[0], "y": x + mean / 2 + noise[1]})
    data["t"] = data.groupby("id").cumcount()
    data.loc[7, "y"] = np.nan
    errors = {"w": bme.Classical(sd=0.5)}
    model = bme.GLMM(
        "y ~ w + subject_mean(w)", data, subject="id", time="t", errors=errors, covariance=None
    )
    with ignoring(bme.IdentificationWarning, bme.SpecificationWarning):
        fit = mcem(model)
    value = {name: fit.result.estimate_of(name)[0] for name in fit.parameters.names}
    total = 0.0
    for _, rows in data.groupby("id"):
        eye, centre = np.eye(len(rows)), np.full(len(rows), value["exposure[w|Intercept]"])
        truth = value["exposure_between[w]"] + value["exposure_within[w]"] * eye
        loadings = np.vstack([eye, value["w"] * eye + value["subject_mean(w)"] / len(rows)])
        noises = np.repeat([0.25, value["var_residual"]], len(rows))
        left = np.r_[rows["w"], rows["y"] - value["Intercept"]] - loadings @ centre
        seen = ~np.isnan(left)
        cov = (loadings @ truth @ loadings.T + np.diag(noises))[np.ix_(seen, seen)]
        total += multivariate_normal(cov=cov).logpdf(left[seen])
    assert fit.loglik == pytest.approx(total, abs=1e-5)
    assert fit.converged


def test_too_many_linked_rows_are_refused_for_what_they_are():
    one_long = csr_array(np.ones((300, 300)))
    matrix = Sparse.of(sparse_block_diag([one_long, eye_array(20_000)], format="csr"))
    with pytest.raises(bme.DataError, match=r"rows x the most visits.*'corrected'"):
        matrix.gram()
