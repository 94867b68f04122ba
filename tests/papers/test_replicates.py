"""Today's code still gives the replicates from which the committed results were made."""

import pandas as pd
import pytest

from tests.helpers import largest
from tests.papers.replicates import SAMPLE, STORED, refitted

#: These estimates have a Monte Carlo error, and other versions of a library may draw otherwise.
SIMULATED = {"MCEM", "mcem", "poisson"}


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLE, ids=" / ".join)
def test_a_stored_replicate_is_fitted_again(case, tmp_path):
    stored = pd.read_csv(STORED, index_col=["case", "replicate", "parameter"]).loc[" / ".join(case)]
    found = refitted(*case, tmp_path)
    allowed, allowed_in_se = (0.3, 0.05) if SIMULATED & set(case) else (0.01, 0.005)
    assert largest((found["estimate"] - stored["estimate"]) / stored["se"]) < allowed
    assert largest(found["se"] / stored["se"] - 1) < allowed_in_se
