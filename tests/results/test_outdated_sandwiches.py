"""Fits over few or unequal units that an earlier release saved."""

import warnings

import pytest

import bayes_me as bme
from tests.results.saved.make import FOLDER

#: The second row's standard error, upper limit and p-value, as that release printed them.
SHOWN = {
    "units-one-treated": [0.122964837201047, 1.3624307108058025, 4.9927837182157004e-11],
    "units-balanced": [0.20515202505877844, 0.40199888726336863, 0.9486119361798372],
    "levels-treated": [0.5102223467111108, -0.6932400319527972, 0.0009044860696353446],
    "levels-within": [0.16114674134001464, 0.9559757786059716, 7.116202202016788e-05],
}
FAULTS = {"units-one-treated": "leverage", "levels-treated": "few groups"}


@pytest.mark.parametrize("name", SHOWN)
def test_they_open_unchanged_and_only_the_affected_say_to_fit_again(name, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = bme.load(FOLDER / "affected" / f"{name}.nc")
        said = [str(x.message) for x in caught if "Fit fit.model again" in str(x.message)]
        fit.save(tmp_path / "again.nc")
        again = bme.load(tmp_path / "again.nc")
    assert [FAULTS.get(name, "?") in message for message in said] == [True] * (name in FAULTS)
    for each in (fit, again):
        row = each.summary().iloc[1][["se", "upper", "p_value"]]
        assert row.tolist() == pytest.approx(SHOWN[name], rel=1e-12)
