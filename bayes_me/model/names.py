"""The parameters that a model has. Their names are the same under every method."""

import numpy as np

from bayes_me.model.prepared import Prepared
from bayes_me.parameters import Block, names_of
from bayes_me.parts.covariates.continuous.law import error_blocks
from bayes_me.parts.misclassification.rates import rate_block
from bayes_me.specification.errors import stated_sizes

#: A fit finds these by name, so no coefficient may have one.
RESERVED = {"var_subject", "attenuation", "dispersion", "var_residual", "rho"}


def coefficient_block(data: Prepared) -> Block:
    return data.response.coefficients(data.design)


def response_blocks(data: Prepared, *, as_reported: bool = False) -> list[Block]:
    """The parameters of the response model, as opposed to those of the errors.

    They are those that a user may state, or those that a likelihood has ``as_reported``.
    """
    blocks = [data.response.thresholds, coefficient_block(data)]
    for part in data.effects.parts:
        blocks += part.reported_blocks if as_reported else part.blocks
    blocks += [block for response in data.responses for block in response.extra_blocks]
    return [block for block in blocks if block.names]


def stated_blocks(data: Prepared) -> list[Block]:
    """The parameters that ``priors=`` and ``fixed=`` are checked against."""
    rates = [rate_block(x, x.errors_possible) for x in data.categorical_columns if x.rates_vary]
    return [*response_blocks(data), *error_blocks(data.covariates.continuous), *rates]


def parameter_names(data: Prepared) -> list[str]:
    return names_of(stated_blocks(data))


def open_names(data: Prepared) -> list[str]:
    """The parameters that take a prior or a fixed value. The others follow from those, or have
    their value or their prior from ``errors=``."""
    continuous = data.covariates.continuous
    closed = names_of(block for block in error_blocks(continuous) if _is_derived(block))
    closed += [name for x in data.effects.random.groupings for name in x.derived_names]
    for m in continuous:
        closed += [f"error_var[{m.name}]"] * bool(stated_sizes(m.error))
        closed += np.array(m.line_block.names)[m.line_coefficients[1]].tolist()
    return [name for name in parameter_names(data) if name not in closed]


def _is_derived(block: Block) -> bool:
    """Whether an error's block follows from the others, and so takes no prior or fixed value."""
    return block.variable in ("reliability", "correlation") or block.kind == "correlation"
