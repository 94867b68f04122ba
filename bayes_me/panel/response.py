"""A response that is a function of columns, such as ``log(y)``."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayes_me.exceptions import DataError, SpecificationError
from bayes_me.panel.evaluation import Evaluator
from bayes_me.panel.expression import Expression
from bayes_me.panel.frame import plain_column, refuse_numbers_as_text, rows_where


def with_response(source: pd.DataFrame, response: Expression) -> pd.DataFrame:
    """The columns, and the response under its own name. It is missing where any of its own is."""
    if response.is_column and response.text in source:
        return source
    if response.text in source:
        raise SpecificationError(
            f"The column {response.text!r} has the response's name. Rename it."
        )
    columns = {name: plain_column(source[name]) for name in response.columns}
    for column in columns.values():
        refuse_numbers_as_text(column, "")
    frame = pd.concat([column.reset_index(drop=True) for column in columns.values()], axis=1)
    present = frame.notna().all(axis=1).to_numpy()
    if not present.any():
        raise DataError(f"The response {response.text!r} is missing in every row.")
    values = Evaluator(frame[present], {}).factor(response).values
    if type(values) is not pd.Series:
        raise SpecificationError(f"The response {response.text!r} must have one value in each row.")
    values = values.set_axis(frame.index[present]).reindex(frame.index)
    if values.dtype == float and (undefined := present & ~np.isfinite(values)).any():
        raise DataError(
            f"The response {response.text!r} is infinite or undefined in "
            f"{rows_where(source, undefined)}. Correct those rows, or change the function."
        )
    return source.assign(**{response.text: values.array})


def refuse_errors_within(response: Expression, errors: Collection[str]) -> None:
    """The response is worked out once, from the readings."""
    for name in set(response.columns) & set(errors) - {response.text}:
        raise SpecificationError(
            f"The response {response.text!r} cannot be built from the true value of {name!r}. "
            "Compute the response in the data, and describe any error on that scale."
        )
