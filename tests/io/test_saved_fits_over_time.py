"""Older fits predict as they did, and say so if a fault with dates, gaps or visits reached them."""

import json
import warnings

import numpy as np
import pytest

import bayes_me as bme
from tests.helpers import ignoring
from tests.results.saved.affected.make_time import FOLDER, cases

FAULTS = {
    "two_dates": "counted dates",
    "dates_apart": None,
    "absent_visits": "matched the visits",
    "all_visits": None,
    "fading": "fades within the typical gap",
    "lasting": None,
    "zero_rho": "fades within the typical gap",
    "newest_first": "order of the rows",
}


@pytest.fixture(scope="module")
def today():
    with ignoring(bme.BayesMeWarning):
        return {name: (model, rows) for name, model, rows in cases()}


@pytest.mark.parametrize("name", FAULTS)
def test_an_older_fit_predicts_as_it_did_and_names_its_fault(name, today):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = bme.load(FOLDER / f"time-{name}.nc")
    phrases = set(filter(None, FAULTS.values()))
    found = {phrase for phrase in phrases for x in caught if phrase in str(x.message)}
    assert found == {FAULTS[name]} - {None}
    model, rows = today[name]
    with ignoring(bme.BayesMeWarning):
        predicted = fit.predict(rows, draws=4)["estimate"]
    np.testing.assert_allclose(predicted, json.loads((FOLDER / "time.json").read_text())[name])
    np.testing.assert_array_equal(fit.model.prepared.design.values, model.prepared.design.values)
