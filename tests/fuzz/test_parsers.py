import pytest

from tests.fuzz.targets import run_case

CASES = {
    "formula": 1000,
    "specification": 150,
    "saved_fit": 30,
    "checkpoint": 150,
    "text_file": 300,
}


@pytest.mark.parametrize("name", CASES)
def test_random_input_is_read_or_refused_in_our_own_words(name, tmp_path):
    accepted = [run_case(name, seed, tmp_path) for seed in range(CASES[name])]
    # Otherwise the cases would have stopped at the first check.
    assert 0.05 < sum(accepted) / len(accepted) < 0.95
