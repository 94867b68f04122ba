"""The default priors of misclassification rates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_me.backend.runtime import pm, pt
from bayes_me.data.formulas.design import find_patterns
from bayes_me.exceptions import SpecificationError
from bayes_me.parameters import COEFFICIENT_SD, Block, Kind, joined, names_of
from bayes_me.parts.misclassification.rates import in_cells, misclassification, rate_block
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.parts.on_demand import variables
from bayes_me.parts.parameters.declarations import (
    Declarations,
    ExternalTerms,
    unused_name,
)
from bayes_me.parts.parameters.factors import Form
from bayes_me.parts.parameters.values import Values
from bayes_me.specification.misclassified import ACCURACIES
from bayes_me.types import Array, Tensor


def declare_all_rates(columns: Sequence[Readings], declare: Declarations) -> None:
    """Declare and report the rates that are not known."""
    constant, varying = list[Block](), list[Block]()
    for position, readings in enumerate(columns):
        if not readings.are_rates_known and readings.errors_possible.any():
            block = declare_rates(readings, position, declare)
            (varying if readings.rates_vary and declare.for_maximum else constant).append(block)
            observe_other_study(readings, declare)
    # A maximum keeps the interval of a probability within its range.
    kind: Kind = "probability" if declare.for_maximum else "plain"
    logits = Block("misclassification_logit", tuple(names_of(varying)), bare=True)
    declare.report([replace(joined("misclassification", constant), kind=kind), logits])


def declare_rates(readings: Readings, position: int, declare: Declarations) -> Block:
    """Declare the rates of the column that has this ``position`` among the categorical ones."""
    block = rate_block(readings, readings.errors_possible)
    if readings.rates_vary:
        declare.values.put(block.names, _rate_coefficients(readings, block, position, declare))
        return block
    if readings.priors:
        matrix = _from_accuracies(readings, declare)
    elif declare.for_maximum:
        matrix = _for_maximum(readings, position, declare)
    else:
        matrix = _dirichlet(readings, position, declare)
    declare.values.forms[f"matrix of {readings.name}"] = matrix
    declare.values.put(block.names, matrix.ravel()[np.flatnonzero(readings.errors_possible)])
    return block


def _rate_coefficients(
    readings: Readings, block: Block, position: int, declare: Declarations
) -> Tensor:
    errors, counts = readings.errors_possible, readings.validation_counts()
    start = np.zeros((errors.sum(), len(readings.rate_design.names)))
    # The odds of each error against a right reading. Without validated rows, one in ten.
    odds = (counts + 1) / (np.diag(counts)[:, None] + 1) if counts.any() else counts + 0.1
    start[:, 0] = np.log(odds[errors])
    if any(map(declare.is_stated, block.names)):
        scale = np.tile(readings.rate_scaling.scale, len(start))
        return declare.coefficients(block, scale, start.ravel())
    dim = variables.declare_dim(f"rate_logit_{position}_term", readings.rate_labels(errors))
    standard = pm.Normal(f"rate_logit_{position}", 0, COEFFICIENT_SD, dims=dim)
    declare.start[standard.name] = start.ravel()
    to_user_units = readings.rate_scaling.to_user_units(1)
    values = pt.dot(standard.reshape(start.shape), to_user_units.T).ravel()
    undo = np.kron(np.eye(len(start)), np.linalg.inv(to_user_units))
    declare.note_normal(block.names, values, standard, undo)
    return values


def _from_accuracies(readings: Readings, declare: Declarations) -> Tensor:
    right = []
    for truth, (name, stated) in enumerate(zip(ACCURACIES, np.diag(readings.rates), strict=True)):
        if name in readings.priors:
            form = Form(Block(name, (readings.name,)), partial(_accuracy, readings, truth))
            # Of two mirror images, a chain starts in the one whose readings are better than chance.
            stated = declare.with_prior_on(form, readings.priors[name], [max(stated, 0.75), stated])
        else:
            wrong = np.array([[False, truth == 0], [truth == 1, False]]) & readings.errors_possible
            declare.constants |= dict.fromkeys(
                rate_block(readings, wrong).names, pt.as_tensor(1 - stated)
            )
        right.append(pt.as_tensor(stated))
    return pt.stack([right[0], 1 - right[0], 1 - right[1], right[1]]).reshape((2, 2))


def _accuracy(readings: Readings, truth: int, values: Values) -> Tensor:
    """The chance that this true category is read rightly, as a vector of one."""
    return misclassification(readings, values).table[truth, truth][None]


def _dirichlet(readings: Readings, position: int, declare: Declarations) -> Tensor:
    counts, weight = readings.validation_counts(), readings.prior_counts
    weight = np.ones_like(counts) if weight is None else weight
    # Normalised gammas are Dirichlet, and unlike pm.Dirichlet they allow cells that are zero.
    cells = weight > 0
    dim = variables.declare_dim(f"rate_weight_{position}_term", readings.rate_labels(cells))
    gammas = pm.Gamma(f"rate_weight_{position}", weight[cells], 1, dims=dim)
    share = weight.sum(axis=1, keepdims=True) / (weight + counts).sum(axis=1, keepdims=True)
    declare.start[gammas.name] = ((weight + counts) * share)[cells]
    table = in_cells(gammas, cells)[0]
    for truth in np.flatnonzero(readings.errors_possible.any(axis=1)).tolist():
        _note_row(readings, truth, weight[truth], declare)
    return table / table.sum(axis=1, keepdims=True)


def _note_row(readings: Readings, truth: int, weight: Array, declare: Declarations) -> None:
    """Note the Dirichlet prior of one true category's rates. The gammas behind it have one
    coordinate more than the rates, and so no way back from those."""
    cells = np.flatnonzero(weight)
    is_wrong = cells != truth
    shares = pm.Dirichlet.dist(weight[cells])

    def inverse(wrong: Tensor) -> tuple[list[Tensor], Tensor]:
        if is_wrong.all():
            raise SpecificationError(
                f"The prior says that a true {readings.levels[truth]!r} of {readings.name!r} is "
                "never read rightly, so its rates of error have no density. Check that the rows "
                "and the columns of its matrix are in the same order."
            )
        return [pt.dot(np.eye(len(cells))[:, is_wrong], wrong) + ~is_wrong * (1 - wrong.sum())], 0.0

    in_row = readings.errors_possible & (np.arange(readings.n_levels) == truth)[:, None]
    noted = {"inverse": inverse, "transforms": (pm.distributions.transforms.simplex,)}
    declare.note(rate_block(readings, in_row).names, shares[is_wrong], [shares], **noted)


def _for_maximum(readings: Readings, position: int, declare: Declarations) -> Tensor:
    """A matrix in which each cell's odds against its row's likeliest are a square, so that a rate
    of zero is an ordinary maximum. A prior counts as the readings that it is worth.
    """
    prior = readings.prior_counts
    counts = readings.validation_counts() + (0.5 if prior is None else prior)
    reference = np.eye(readings.n_levels, dtype=bool)[counts.argmax(axis=1)]
    free = (counts > 0) & ~reference
    roots = pm.Flat(f"rate_root_{position}", shape=int(free.sum()))
    declare.start[roots.name] = np.sqrt(counts / counts.max(axis=1, keepdims=True))[free]
    table = in_cells(pt.sqr(roots), free)[0] + reference
    matrix = table / table.sum(axis=1, keepdims=True)
    if prior is not None:
        cells = np.flatnonzero(prior)
        declare.external.append(ExternalTerms(pt.log(matrix.ravel()[cells]), prior.ravel()[cells]))
    return matrix


def observe_other_study(readings: Readings, declare: Declarations) -> None:
    """Add any other study's readings to the likelihood, given its true categories, whose shares are
    its own.
    """
    if readings.external is None:
        return
    both = readings.with_other_study
    rows = np.arange(len(readings.reading), len(both.reading))
    keys = np.column_stack([both.rate_design.values, both.truth])[rows]
    example, kind = find_patterns(keys)
    counts = np.zeros((len(example), both.n_levels), dtype=int)
    np.add.at(counts, (kind, both.reading[rows]), 1)
    matrices = misclassification(both, declare.values).matrix(rows[example])
    chances = pt.sum(matrices * np.eye(both.n_levels)[both.truth[rows[example]], :, None], axis=1)
    if declare.for_maximum:
        cells = np.flatnonzero(counts)
        declare.external.append(
            ExternalTerms(pt.log(chances.ravel()[cells]), counts.ravel()[cells])
        )
    else:
        read = both.reading[rows]
        pm.Categorical(unused_name("validation"), p=chances[kind], observed=read)
