"""Bad input is refused by the constructor, with its cause."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayes_me as bme
from bayes_me import Misclassified
from tests.helpers import P, ordinal

WORDS = np.array(["none", "mild", "severe"])


def put(column, row, value):
    def change(data):
        data[column] = data[column].astype(object if isinstance(value, str) else float)
        data.loc[row, column] = value
        return data

    return change


BAD_DATA = [
    (
        lambda d: pd.concat([d, d.iloc[[5]]], ignore_index=True),
        r"Duplicate \('ID', 'visit'\) in rows 5, 600",
    ),
    (
        lambda d: d.rename(columns={"treatment": "Treatment"}),
        "'treatment'. Did you mean 'Treatment'",
    ),
    (lambda d: d.set_index("ID"), "'ID' is in the index"),
    (lambda d: pd.concat([d, d.W], axis=1), "Several columns are named 'W'"),
    (lambda d: d.iloc[:0], "no rows"),
    (put("treatment", 3, "n/a"), "'treatment' has text among its numbers: 'n/a' in row 3"),
    (put("S", 8, "."), "'S' has text among its numbers: '.' in row 8"),
    (put("ID", 0, "1"), "both as numbers and as text"),
    (lambda d: d.astype({"treatment": str}), "'treatment' holds numbers stored as text"),
    (put("treatment", 6, np.inf), "'treatment' has infinite values in row 6"),
    (put("visit", 6, -np.inf), "'visit' has infinite values in row 6"),
    (lambda d: d.assign(treatment=np.nan), "No row is left.*'treatment'"),
    (lambda d: d.assign(S=1), "'S' is constant"),
    (lambda d: d.assign(S=np.nan), "'S' is constant"),
    (lambda d: d.assign(S=np.arange(600) / 7), "'S' has 600 distinct values"),
    (lambda d: d.assign(S=WORDS[d.S]), "'S' have no stated order.*ordered=True"),
    (lambda d: d.assign(S=pd.Categorical(WORDS[d.S])), "'S' have no stated order"),
    (lambda d: d.assign(W=WORDS[d.W]), "'W' have no stated order.*labelled DataFrame"),
    (lambda d: d.assign(W=pd.Categorical(d.W, [2, 1, 0])), "'W' have no stated order"),
    (lambda d: d.assign(visit="week " + d.visit.astype(str)), "time column 'visit' holds text"),
    (lambda d: d.assign(S=pd.Categorical(2 * (d.S > 0), [0, 1, 2])), "Category 1 of 'S' never"),
    (lambda d: d.assign(W=pd.Categorical(d.W.clip(1), [0, 1, 2])), "Category 0 of 'W' never"),
    (
        lambda d: d.assign(treatment=0.1),
        "collinear terms: 'treatment' is determined by 'Intercept'",
    ),
    (lambda d: d.assign(treatment="A"), "'treatment' has one value"),
    (lambda d: d.assign(treatment=d.visit), r"'C\(visit\)\[T.3\]' is determined by .*'treatment'"),
]


@pytest.mark.parametrize(("change", "message"), BAD_DATA, ids=[m[:30] for _, m in BAD_DATA])
def test_bad_data(small, change, message):
    with pytest.raises(bme.DataError, match=message):
        ordinal(change(small))


BAD_FORMULAS = {
    "S + W": "response ~ terms",
    "S ~ W +": "cannot be read",
    "S + Y ~ W": "left side",
    "S ~ W + (1 | ID)": "marginal model",
    "S ~ 0 + W": "thresholds are",
    "S ~ W + S": "also among the terms",
    "S ~ treatment": "errors= must name columns of the formula",
    "S ~ W + sqrt(visit)": "np.sqrt",
    "S ~ W + lag(W)": "history of a misclassified covariate",
    "S ~ W + np.log(treatment)": "infinite or undefined in rows 300, 301",
    "S ~ W + C(visit, levels=[1, 2])": "cannot be evaluated",
    "S ~ W + I(W.shift(1) == 1)": "Write lag",
    "S ~ W + np.cumsum(treatment)": "Write cummean",
    "S ~ W + I(W == W.max())": "other rows' readings",
}


@pytest.mark.parametrize("formula", BAD_FORMULAS)
def test_bad_formulas(small, formula):
    with pytest.raises((bme.SpecificationError, bme.DataError), match=BAD_FORMULAS[formula]):
        ordinal(small, formula)


BAD_OPTIONS = [
    ({"association": "exchangable"}, "Did you mean 'exchangeable'"),
    ({"association": "independence", "association_formula": "lag"}, "has no terms"),
    ({"association_formula": "0"}, "Use association='independence'"),
    ({"association_formula": "W"}, "error-free covariates only. Remove 'W'"),
    ({"time": "ID"}, "two different columns"),
    ({"errors": [Misclassified(P)]}, "takes a dict"),
    ({"errors": {"W": P}}, "Berkson or Misclassified"),
    ({"errors": {"W": Misclassified(np.eye(2))}}, "'W' has the wrong size"),
    (
        {"errors": {"W": Misclassified(pd.DataFrame(P, [1, 2, 3], [1, 2, 3]))}},
        "is labelled 1, 2, 3",
    ),
    ({"errors": {"S": Misclassified(P, level="subject")}}, "is the response"),
    ({"errors": {"W": Misclassified(truth="treatment")}}, "also in the formula"),
    (
        {"errors": {"S": Misclassified(P), "W": Misclassified(truth="X", formula="S")}},
        "itself misclassified",
    ),
    ({"errors": {"S": Misclassified(truth="Y", formula="S")}}, "error-free covariates only"),
    ({"fixed": {"treatmnt": 0}}, "Did you mean 'treatment'"),
    ({"fixed": {"treatment": np.nan}}, "must be a number"),
    ({"fixed": {"attenuation": 1.5}}, "above 0 and below 1"),
    ({"fixed": {"S>=1": 0, "S>=2": 1}}, "must decrease"),
    ({"fixed": {"treatment": 0}, "priors": {"treatment": pm.Normal.dist()}}, "in both"),
    ({"priors": {"treatment": (0, 1)}}, "made with .dist"),
    ({"priors": {"treatment": pm.Poisson.dist(1)}}, "continuous"),
    ({"priors": {"treatment": pm.Normal.dist(shape=2)}}, "one number"),
    ({"priors": {"attenuation": pm.HalfNormal.dist(1)}}, "reaches beyond"),
    ({"priors": {"association[Intercept]": pm.Normal.dist()}}, "prior on 'attenuation'"),
]


@pytest.mark.parametrize(("options", "message"), BAD_OPTIONS, ids=[m for _, m in BAD_OPTIONS])
def test_bad_options(small, options, message):
    with pytest.raises(bme.SpecificationError, match=message):
        ordinal(small, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "matrix=.*truth="),
        ({"matrix": P.T}, "columns of matrix= sum to one.*transpose"),
        ({"matrix": P[:2]}, "wrong size"),
        ({"matrix": 100 * P}, "percentages"),
        ({"matrix": 0.9 * P}, "they sum to 0.9"),
        ({"matrix": [[0.5, 0.5], [0.5, 0.5]]}, "singular"),
        ({"matrix": [[1, np.nan], [0, 1]]}, "probabilities"),
        ({"matrix": [[1], [0, 1]]}, "square table"),
        ({"matrix": pd.DataFrame(P, index=list("abc"))}, "same categories"),
        ({"matrix": P, "formula": "age"}, "validated rows"),
        ({"truth": "X", "concentration": 10}, "needs matrix"),
        ({"truth": "X", "formula": "0 + age"}, "intercept"),
        ({"matrix": P, "concentration": -1}, "positive"),
        ({"matrix": P, "concentration": [1, 2]}, "one for each row"),
        ({"matrix": P, "level": "person"}, "Unknown level"),
    ],
)
def test_bad_descriptions_of_misclassification(options, message):
    with pytest.raises(bme.SpecificationError, match=message):
        Misclassified(**options)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda d: d.assign(X=d.X + 1), Misclassified(truth="X"), "'X' has 3 in rows"),
        (lambda d: d.assign(X=d.X.replace(2, np.nan)), Misclassified(truth="X"), "'X' equal to 2"),
        (lambda d: d, Misclassified(np.eye(3), truth="X"), "probability zero"),
        (lambda d: d, Misclassified(truth="X", level="subject"), "'X' changes within"),
        (lambda d: d, Misclassified(np.eye(3), level="subject"), "probability zero"),
        (lambda d: d.assign(W=d.ID % 3), Misclassified(P), "never changes.*level='subject'"),
    ],
)
def test_records_that_contradict_their_description(small, change, error, message):
    with pytest.raises((bme.DataError, bme.SpecificationError), match=message):
        ordinal(change(small), errors={"W": error})


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("gql", {}, "Choose from 'nuts', 'gee2'"),
        ("gee2", {"draws": 5}, "Unknown option of gee2 'draws'"),
        ("gee2", {"paths": "all"}, "paths"),
        ("gee2", {"tol": 0}, "tol"),
        ("nuts", {"chain": 2}, "Did you mean 'chains'"),
        ("nuts", {"draws": 0}, "draws"),
        ("nuts", {"target_accept": 1}, "target_accept"),
        ("nuts", {"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_of_fit(small, method, options, message):
    with pytest.raises(bme.SpecificationError, match=message):
        ordinal(small).fit(method, **options)


def test_data_that_is_no_frame(small):
    with pytest.raises(bme.SpecificationError, match="pandas or polars"):
        ordinal(small.to_dict("list"))
