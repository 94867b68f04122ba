"""All that the user states about a model, apart from the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayes_me.exceptions import SpecificationError
from bayes_me.specification.covariances import Covariance
from bayes_me.specification.families import FAMILIES, Family


@dataclass(frozen=True)
class Specification:
    """The fields are the models' arguments. ``family_name`` is a key of `FAMILIES`.

    ``errors``, ``priors`` and ``fixed`` become private dicts by name.
    """

    formula: str
    subject: str
    time: str | None
    family_name: str
    covariance: Covariance
    errors: Any
    priors: Any
    fixed: Any
    offset: str | None = None
    trials: str | None = None
    likelihood: str = "joint"

    def __post_init__(self) -> None:
        for name in ("errors", "priors", "fixed"):
            vars(self)[name] = as_dict(getattr(self, name), name)

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]


def as_dict(value: Any, argument: str) -> dict[str, Any]:
    """A private copy of an optional mapping."""
    if not (value is None or isinstance(value, Mapping)):
        raise SpecificationError(f"{argument}= takes a dict by name, not {type(value).__name__}.")
    return dict(value or {})
