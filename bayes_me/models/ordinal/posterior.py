"""The ordinal model as a PyMC model: its priors, and the layers that it stacks."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from bayes_me._types import Array, Tensor
from bayes_me.exceptions import IdentificationWarning
from bayes_me.layers.bridge import bridge_log_odds_ratio, bridge_nodes, bridge_rule
from bayes_me.layers.misclassification import misclassification_matrix
from bayes_me.layers.ordinal_likelihood import MisclassifiedOrdinal
from bayes_me.models.base import piles_at_zero
from bayes_me.models.declarations import Declarations, declare_dim, report
from bayes_me.models.ordinal.data import OrdinalData
from bayes_me.models.ordinal.exposure import ExposureModel
from bayes_me.models.ordinal.hidden import Rows
from bayes_me.panel.design import INTERCEPT
from bayes_me.panel.readings import Readings
from bayes_me.parameters import COEFFICIENT_SD, Block
from bayes_me.target import Target

_ASSOCIATION = Block("association", (INTERCEPT,))
#: Each rule has about 1.4 times the nodes of the one before.
NODES = (9, 13, 17, 23, 33, 47, 65, 93, 131, 185, 261, 369, 523, 739, 1045)


def ordinal_target(
    data: OrdinalData, *, correlated: bool, priors: Mapping[str, Tensor], fixed: Mapping[str, float]
) -> Target:
    """Build the model. Without ``correlated`` it has no random intercept."""
    panel, declare = data.panel, Declarations(priors, fixed)
    exposure = ExposureModel(data) if data.covariates else None
    rows = Rows.fitted(data)
    example, pattern = rows.patterns(with_records=False)
    blocks = [data.thresholds, data.coefficients]
    rules: list[dict[str, Array]] = [{}]

    with pm.Model() as model:
        coefficients = declare.coefficients(
            data.coefficients, data.scaling.scale, data.starting_values(fixed)[1]
        )
        baseline = _thresholds(data, declare, pt.dot(data.scaling.centre, coefficients))
        centred = data.design[example] - data.scaling.centre
        effects = pt.dot(centred.reshape(centred.shape[0] * centred.shape[1], -1), coefficients)
        logits = effects.reshape((*centred.shape[:2], 1)) + baseline

        nodes, weights = np.zeros(1), np.ones(1)
        if correlated:
            attenuation = declare.scalar("attenuation", partial(pm.Beta, alpha=2, beta=1))
            report(_ASSOCIATION, bridge_log_odds_ratio(baseline, attenuation)[None])
            blocks += [_ASSOCIATION, Block("attenuation")]
            names = "quadrature_points", "quadrature_weights"
            rules = [dict(zip(names, bridge_rule(n), strict=True)) for n in NODES]
            points, weights = (pm.Data(name, value) for name, value in rules[0].items())
            logits, nodes = logits / attenuation, bridge_nodes(points, attenuation)

        rates = [_rates(v, position, example, declare) for position, v in enumerate(data.variables)]
        blocks += _report_rates(data, [reported for _, reported in rates])

        MisclassifiedOrdinal(
            "records",
            logits=logits,
            matrices=[matrix for matrix, _ in rates],
            nodes=nodes,
            weights=weights,
            subject=panel.subject,
            observed=rows.records,
            transition=_transition(exposure, rows.exposure[example]) if exposure else None,
            pattern=pattern,
            dims=(
                declare_dim("row", range(panel.n_rows)),
                declare_dim("column", [v.name for v in data.variables]),
                declare_dim("record", ["reading", "truth"]),
            ),
        )
    nuisance = (exposure.block,) if exposure else ()
    return Target(model, tuple(blocks), declare.start, rules, declare.watches, nuisance=nuisance)


def _transition(exposure: ExposureModel, columns: Array) -> Tensor:
    block = exposure.block
    dim = declare_dim(block.dim, block.labels or ())
    return exposure.transition(pm.Normal(block.variable, 0, COEFFICIENT_SD, dims=dim), columns)


def _thresholds(data: OrdinalData, declare: Declarations, shift: Tensor) -> Tensor:
    """Declare the thresholds, and return the logits at the mean of the covariates."""
    block, (start, beta) = data.thresholds, data.starting_values(declare.fixed)
    if not any(map(declare.is_stated, block.names)):
        # A prior on the probabilities keeps the thresholds in order, in prior draws too.
        dim = declare_dim("category", [str(level) for level in data.response.levels])
        shares = pm.Dirichlet("baseline_probability", np.ones(data.n_cuts + 1), dims=dim)
        declare.start[shares.name] = -np.diff(np.r_[1, expit(start), 0])
        above = np.triu(np.ones((data.n_cuts, data.n_cuts + 1)), 1)
        baseline = pt.log(pt.dot(above, shares)) - pt.log(pt.dot(1 - above, shares))
    else:
        held = data.scaling.centre @ beta
        logits = []
        for k, name in enumerate(block.names):
            if declare.is_stated(name):
                logits.append(declare.stated(name, [start[k] - held]) + shift)
            else:
                logits.append(pm.Normal(f"baseline_logit_{k}", 0, COEFFICIENT_SD))
                declare.start[f"baseline_logit_{k}"] = start[k]
        baseline = pt.stack(logits)
    thresholds = baseline - shift
    for k, name in enumerate(block.names):
        if name in declare.fixed:  # exactly, without the rounding of the shift
            thresholds = thresholds[k].set(declare.fixed[name])
    report(block, thresholds)
    return baseline


def _rates(
    readings: Readings, position: int, rows: Array, declare: Declarations
) -> tuple[Tensor, Tensor | None]:
    """One column's matrix, and the values to report if it is not known."""
    errors = readings.errors_possible
    if not (readings.estimated or readings.concentration is not None) or not errors.any():
        return readings.matrix, None
    n_levels, counts = readings.n_levels, readings.validation_counts()

    def placed(values: Tensor, cells: Array) -> Tensor:
        flat = pt.dot(values, np.eye(n_levels**2)[cells.ravel()])
        return flat.reshape((-1, n_levels, n_levels))

    if readings.rates_vary:
        scaling = readings.rate_scaling
        design = scaling.apply(readings.rate_design.values)[rows]
        dim = declare_dim(f"rate_logit_{position}_term", readings.rate_labels(errors))
        flat = pm.Normal(f"rate_logit_{position}", 0, COEFFICIENT_SD, dims=dim)
        start = np.zeros((errors.sum(), design.shape[1]))
        start[:, 0] = np.log((counts + 1) / (np.diag(counts)[:, None] + 1))[errors]
        declare.start[flat.name] = start.ravel()
        gamma = flat.reshape(start.shape)
        matrix = misclassification_matrix(placed(pt.dot(design, gamma.T), errors))
        return matrix, pt.dot(gamma, scaling.to_user_units(1).T).ravel()

    weight = np.ones_like(counts)
    if readings.matrix is not None and readings.concentration is not None:
        weight = readings.concentration[:, None] * readings.matrix
    # Normalised gammas are Dirichlet, and unlike pm.Dirichlet they allow cells that are zero.
    cells = weight > 0
    dim = declare_dim(f"rate_weight_{position}_term", readings.rate_labels(cells))
    gammas = pm.Gamma(f"rate_weight_{position}", weight[cells], 1, dims=dim)
    share = weight.sum(axis=1, keepdims=True) / (weight + counts).sum(axis=1, keepdims=True)
    declare.start[gammas.name] = ((weight + counts) * share)[cells]
    table = placed(gammas, cells)[0]
    matrix = table / table.sum(axis=1, keepdims=True)
    return matrix, matrix.ravel()[np.flatnonzero(errors)]


def _report_rates(data: OrdinalData, values: list[Tensor | None]) -> list[Block]:
    unknown = [(v, x) for v, x in zip(data.variables, values, strict=True) if x is not None]
    if not unknown:
        return []
    labels = tuple(label for v, _ in unknown for label in v.rate_labels(v.errors_possible))
    block = Block("misclassification", labels)
    report(block, pt.concatenate([x for _, x in unknown]))
    return [block]


def boundary_warnings(draws: Mapping[str, Array]) -> Iterator[Warning]:
    """Warn if the draws of the log odds ratio pile up at zero, the least that the model allows."""
    association = draws.get(_ASSOCIATION.names[0])
    if association is not None and piles_at_zero(association):
        yield IdentificationWarning(
            f"{_ASSOCIATION.names[0]!r} is at its lower limit of zero: a random intercept finds no "
            "likeness among a subject's responses, and cannot describe a negative association. "
            "Use association='independence', or GEE2, which can."
        )
