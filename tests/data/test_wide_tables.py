"""A table with a column for each visit."""

import pytest

import bayes_me as bme
from tests.helpers import glmm, mixed_errors_panel


@pytest.mark.parametrize("pattern", ["y{}", "y_{}", "Y.v{}", "y_month{}", "t{}_y"])
def test_a_wide_table_gets_the_hint_to_reshape(pattern):
    wide = mixed_errors_panel().pivot(index="id", columns="t", values="y")
    wide = wide.rename(columns=pattern.format).reset_index()
    with pytest.raises(bme.DataError, match=r"looks wide.*in place of 'y'.*long form"):
        glmm(wide, "y ~ t")


def test_a_misspelt_column_does_not():
    with pytest.raises(bme.DataError, match="Unknown column 'weight'") as caught:
        glmm(mixed_errors_panel().assign(weight_kg=1, weight_sd=1, x1=0, x2=0), "y ~ weight")
    assert "wide" not in str(caught.value)
