"""The parameters that a model has. Their names are the same under every method."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from bayes_me.data.categorical import Readings
from bayes_me.data.design import INTERCEPT
from bayes_me.data.grouping import Grouping
from bayes_me.data.measurements import Measurements
from bayes_me.data.prepared import Prepared
from bayes_me.parameters import Block, names_of
from bayes_me.specification.errors import stated_sizes
from bayes_me.specification.families import FAMILIES
from bayes_me.types import Array

#: A fit finds these by name, so no coefficient may have one.
RESERVED = {"var_subject", "attenuation", *(f.extra for f in FAMILIES.values() if f.extra)}
ATTENUATION = Block("attenuation", kind="probability")
#: The one log odds ratio that a bridge intercept implies.
OVERALL_ASSOCIATION = Block("association", (INTERCEPT,))


def coefficient_block(data: Prepared) -> Block:
    return Block("coefficient", data.terms, data.family.link.coefficient_kind, bare=True)


def threshold_block(data: Prepared) -> Block:
    labels = tuple(f"{data.outcome.name}>={level}" for level in data.outcome.levels[1:])
    return Block("threshold", labels, bare=True)


def extra_name(data: Prepared) -> str | None:
    """The family's further parameter, if this model has it."""
    if data.family.kind == "thinned" and not data.has_repeats:
        return None
    if data.family.is_normal and not getattr(data.covariance, "residual", True):
        return None
    return data.family.extra


def variance_names(grouping: Grouping) -> list[str]:
    """One for each of its effects."""
    stem = f"var_{grouping.name}"
    return [stem if name == INTERCEPT else f"{stem}[{name}]" for name in grouping.names]


def correlation_names(grouping: Grouping) -> dict[tuple[int, int], str]:
    """By the places of two effects."""
    pairs = (pair for places in grouping.correlated for pair in combinations(places.tolist(), 2))
    return {
        (i, j): f"corr_{grouping.name}[{grouping.names[i]},{grouping.names[j]}]" for i, j in pairs
    }


def random_blocks(grouping: Grouping) -> list[Block]:
    stem = f"var_{grouping.name}"
    slopes = tuple(name for name in variance_names(grouping) if name != stem)
    pairs = tuple(
        name.removeprefix(f"corr_{grouping.name}")[1:-1]
        for name in correlation_names(grouping).values()
    )
    return [
        *[Block(stem, kind="variance")] * (INTERCEPT in grouping.names),
        Block(f"{stem}_slopes", slopes, "variance", bare=True),
        Block(f"corr_{grouping.name}", pairs, "correlation"),
    ]


def response_blocks(data: Prepared) -> list[Block]:
    """The parameters of the response model, as opposed to those of the errors."""
    blocks = [threshold_block(data), coefficient_block(data)]
    if data.serial is not None:
        blocks += data.serial.blocks
    blocks += [block for grouping in data.random.groupings for block in random_blocks(grouping)]
    if data.association is not None:
        blocks += [data.association.block, ATTENUATION]
    if (extra := extra_name(data)) is not None:
        blocks.append(Block(extra, kind="probability" if extra == "rho" else "variance"))
    return [block for block in blocks if block.names]


def stated_blocks(data: Prepared) -> list[Block]:
    """Those that ``priors=`` and ``fixed=`` are checked against."""
    return [*response_blocks(data), *error_blocks(data.continuous), *varying_rate_blocks(data)]


def varying_rate_blocks(data: Prepared) -> list[Block]:
    """The coefficients of the rates that depend on covariates."""
    return [rate_block(x, x.errors_possible) for x in data.categorical_columns if x.rates_vary]


def parameter_names(data: Prepared) -> list[str]:
    return names_of(stated_blocks(data))


def open_names(data: Prepared) -> list[str]:
    """Without those that follow from others, or that ``errors=`` has given a value or a prior."""
    closed = names_of(block for block in error_blocks(data.continuous) if _is_derived(block))
    for grouping in data.random.groupings:
        # Only the correlations with a term's first effect are free to take any values.
        firsts = [places[0] for places in grouping.correlated]
        closed += [name for (i, _), name in correlation_names(grouping).items() if i not in firsts]
    for m in data.continuous:
        if stated_sizes(data.specification.errors[m.name]):
            closed.append(f"error_var[{m.name}]")
        if m.calibration is not None:
            closed += np.array(calibration_block(m).names)[m.calibration.known].tolist()
    return [name for name in parameter_names(data) if name not in closed]


def _is_derived(block: Block) -> bool:
    """Whether an error's block follows from the others, and so takes no prior or fixed value."""
    return block.variable == "reliability" or block.kind == "correlation"


def rate_block(readings: Readings, cells: Array) -> Block:
    return Block("misclassification", readings.rate_labels(cells))


def joined(variable: str, blocks: Iterable[Block]) -> Block:
    return Block(variable, tuple(label for block in blocks for label in block.labels or ()))


def exposure_block(given: Measurements) -> Block:
    return Block("exposure", tuple(f"{given.name}|{term}" for term in given.exposure.names))


def calibration_block(given: Measurements) -> Block:
    terms = () if given.calibration is None else (*given.calibration.design.names, "truth")
    return Block("calibration", tuple(f"{given.name}|{term}" for term in terms))


def truth_parts(covariates: Sequence[Measurements]) -> list[str]:
    """How a truth varies: ``between`` subjects, ``within`` them, and between each group's
    levels."""
    return ["between", "within", *dict.fromkeys(name for m in covariates for name in m.groups)]


def varying(covariates: Sequence[Measurements], part: str) -> list[Measurements]:
    """The covariates whose truth has a variance of its own in one of the `truth_parts`."""
    modelled = [m for m in covariates if m.assigned is None]
    return [
        m for m in modelled if part in ("between", *["within"] * (not m.per_subject), *m.groups)
    ]


def error_blocks(covariates: Sequence[Measurements]) -> list[Block]:
    blocks = [
        Block("error_var", tuple(m.name for m in covariates), "variance"),
        Block("reliability", tuple(m.name for m in varying(covariates, "between")), "probability"),
        joined("calibration", [calibration_block(m) for m in covariates]),
        joined("exposure", [exposure_block(m) for m in covariates]),
    ]
    for part in truth_parts(covariates):
        names = tuple(m.name for m in varying(covariates, part))
        pairs = tuple(f"{a},{b}" for a, b in combinations(names, 2))
        blocks.append(Block(f"exposure_{part}", names, "variance"))
        blocks.append(Block(f"exposure_{part}_corr", pairs, "correlation"))
    blocks.append(
        Block("exposure_rho", tuple(m.name for m in covariates if m.drift), "probability")
    )
    return [block for block in blocks if block.names]
