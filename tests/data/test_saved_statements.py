"""Older saved fits whose data contradict what was stated. ``make_statements.py`` wrote them."""

import warnings
from pathlib import Path

import pytest

import bayes_me as bme

SAVED = Path(__file__).parents[1] / "results" / "saved" / "affected"


@pytest.mark.parametrize(
    ("name", "slope", "reason"),
    [
        ("respected", 0.9736909034347802, None),
        ("biased", 0.9681786780411302, "validated rows contradict the stated error"),
        ("code", -0.00034122127780803873, "a code for no answer"),
        ("swapped", -1.2661355472848166, "took 'No' for the positive category of 'case'"),
        ("recoded", 1.099395339047605, "validation= is coded otherwise"),
    ],
)
def test_only_an_affected_fit_says_to_fit_again(name, slope, reason):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = bme.load(SAVED / f"statement-{name}.nc")
    assert fit.summary()["estimate"].iloc[1] == pytest.approx(slope, rel=1e-12)
    again = [str(x.message) for x in caught if "fit.model again" in str(x.message)]
    assert [reason in text for text in again] == [True] * (reason is not None)
    assert set(again) <= set(fit.warnings)
