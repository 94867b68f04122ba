"""Which columns and formulas a set of statements about errors reads."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from bayes_me.exceptions import (
    SpecificationError,
    listing,
)
from bayes_me.models.errors.statements import (
    Berkson,
    Calibrated,
    ContinuousError,
    stated_sizes,
)
from bayes_me.panel.formula import Terms, column_terms, parse_terms, refuse_uncertain


@dataclass(frozen=True)
class Needs:
    """What a set of statements reads from the data.

    Attributes
    ----------
    records, sizes
        Columns of readings or validated values, and of errors' sizes. Gaps are allowed in both.
    exposure, calibration
        Each covariate's formulas.
    complete
        Other columns, as terms.
    readings
        Each covariate's own columns, without any validated one.
    """

    records: list[str]
    sizes: list[str]
    exposure: dict[str, Terms]
    calibration: dict[str, Terms]
    complete: list[Terms]
    readings: dict[str, list[str]]

    def optional(self, required: Collection[str]) -> list[str]:
        """The columns in which gaps are allowed, given those that formulas read."""
        return [*self.records, *(name for name in self.sizes if name not in required)]

    @property
    def formulas(self) -> list[Terms]:
        return [*self.exposure.values(), *self.calibration.values(), *self.complete]


def find_needs(errors: Mapping[str, ContinuousError], terms: Terms) -> Needs:
    """``terms`` supply the default exposure model."""
    for name, error in errors.items():
        if not isinstance(error, ContinuousError):
            raise SpecificationError(
                f"errors[{name!r}] must be a Classical, Calibrated or Berkson, such as "
                f"Classical(sd=0.5), not {type(error).__name__}. Misclassified is for Ordinal."
            )
    # An assigned value is known exactly, so it may predict the other true covariates.
    read = [name for name, error in errors.items() if not isinstance(error, Berkson)]
    needs = Needs([], [], {}, {}, [], {})
    records = needs.records
    for name, error in errors.items():
        sizes = [value for value in stated_sizes(error).values() if isinstance(value, str)]
        needs.readings[name] = list(getattr(error, "replicates", None) or [name])
        records += [error.truth] if error.truth else []
        if isinstance(error, Berkson):
            needs.complete.append(column_terms([name, *sizes]))
            continue
        records += needs.readings[name]
        needs.sizes.extend(sizes)
        text, default = getattr(error, "exposure", None), terms.free_of(read)
        if isinstance(error, Calibrated):
            needs.calibration[name] = _calibration_terms(error)
            # Otherwise a real difference between groups would be taken for a bias.
            default = default.plus(needs.calibration[name])
        needs.exposure[name] = parse_terms(text, "exposure=") if text else default
    if shared := [name for name in records if records.count(name) > 1]:
        raise SpecificationError(f"Column {shared[0]!r} is given as a reading or a truth twice.")
    if clash := [name for name in records if name in terms.columns and name not in read]:
        raise SpecificationError(
            f"Column {clash[0]!r} is a replicate or a validation column, and is also in the "
            "formula. Write the formula with the keys of errors=: their terms stand for the true "
            "values."
        )
    refuse_uncertain(needs.formulas, [*read, *records])
    return needs


def _calibration_terms(error: Calibrated) -> Terms:
    if error.formula is not None:
        return parse_terms(error.formula, "formula=")
    names = list(error.coefficients or {})
    if coded := [name for name in names if "[T." in name or name.endswith(")")]:
        raise SpecificationError(
            f"coefficients= has {listing(coded)}, which is not a column. Give its term in formula=."
        )
    return parse_terms("1", "formula=").plus(column_terms(names))
