"""The parameters of the error layer, and its lines in a printout."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from bayes_me.exceptions import counted
from bayes_me.models.errors.statements import ContinuousError, size_prior, stated_sizes
from bayes_me.panel.measurements import Measurements
from bayes_me.parameters import COEFFICIENT_SD, Block

#: Blocks that follow from the others, and take no prior or fixed value.
DERIVED = ("reliability", "exposure_between_corr", "exposure_within_corr")


def exposure_block(given: Measurements) -> Block:
    return Block("exposure", tuple(f"{given.name}|{term}" for term in given.exposure.names))


def calibration_block(given: Measurements) -> Block:
    terms = () if given.calibration is None else (*given.calibration.design.names, "truth")
    return Block("calibration", tuple(f"{given.name}|{term}" for term in terms))


def varying(covariates: Sequence[Measurements], part: str) -> list[Measurements]:
    """The covariates whose truth has a variance of its own ``between`` or ``within`` subjects."""
    modelled = [m for m in covariates if m.assigned is None]
    return [m for m in modelled if part == "between" or not m.per_subject]


def error_blocks(covariates: Sequence[Measurements]) -> list[Block]:
    def joined(variable: str, blocks: list[Block]) -> Block:
        return Block(variable, tuple(label for block in blocks for label in block.labels or ()))

    blocks = [
        Block("error_var", tuple(m.name for m in covariates), "variance"),
        Block("reliability", tuple(m.name for m in varying(covariates, "between")), "probability"),
        joined("calibration", [calibration_block(m) for m in covariates]),
        joined("exposure", [exposure_block(m) for m in covariates]),
    ]
    for part in ("between", "within"):
        names = tuple(m.name for m in varying(covariates, part))
        pairs = tuple(f"{a},{b}" for a, b in combinations(names, 2))
        blocks.append(Block(f"exposure_{part}", names, "variance"))
        blocks.append(Block(f"exposure_{part}_corr", pairs, "correlation"))
    return [block for block in blocks if block.names]


def settled(covariates: Sequence[Measurements], errors: Mapping[str, ContinuousError]) -> list[str]:
    """The parameters that ``errors=`` has already given a value or a prior."""
    names = [f"error_var[{m.name}]" for m in covariates if stated_sizes(errors[m.name])]
    for m in covariates:
        if m.calibration is not None:
            names += np.array(calibration_block(m).names)[m.calibration.known].tolist()
    return names


def error_lines(
    covariates: Sequence[Measurements], errors: Mapping[str, ContinuousError]
) -> Iterator[str]:
    for m in covariates:
        counts = [counted(int(np.sum(~np.isnan(m.readings))), "reading")] * (m.assigned is None)
        if validated := int(np.sum(~np.isnan(m.truth))):
            counts.append(counted(validated, "exact value"))
        yield f"{m.name}: {errors[m.name]!r}" + "".join(f", {count}" for count in counts)
        if m.assigned is not None:
            yield f"  true {m.name} = assigned {m.name} + error"
            continue
        parts = "subject effect" + " + visit effect" * (not m.per_subject)
        yield f"  true {m.name} = exposure({' + '.join(m.exposure.names)}) + {parts}"
        if m.calibration is None:
            yield f"  reading = true {m.name} + error"
        else:
            terms = " + ".join(m.calibration.design.names)
            yield f"  reading = calibration({terms} + true {m.name}) + error"


def error_prior_lines(
    covariates: Sequence[Measurements], errors: Mapping[str, ContinuousError]
) -> Iterator[str]:
    if modelled := varying(covariates, "between"):
        yield f"orthonormal exposure coefficients / reading SD ~ Normal(0, {COEFFICIENT_SD})"
        yield f"SDs of a true covariate / SD of its readings ~ HalfNormal({COEFFICIENT_SD})"
    if len(modelled) > 1:
        yield "correlations of the true covariates ~ LKJ(2)"
    for m in covariates:
        if m.calibration is not None and not m.calibration.known.all():
            yield f"calibration of {m.name}: as the exposure coefficients"
        if not stated_sizes(errors[m.name]):
            yield f"error SD of {m.name} / SD of its readings ~ HalfNormal({COEFFICIENT_SD})"
        elif prior := size_prior(errors[m.name]):
            from bayes_me.models.saved_priors import describe_prior

            yield f"{prior[0]} of {m.name} ~ {describe_prior(prior[1])}"
