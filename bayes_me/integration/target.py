"""The PyMC model as NUTS and maximum likelihood take it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayes_me.data.formulas.design import INTERCEPT
from bayes_me.exceptions import SpecificationError
from bayes_me.integration.complete import CompleteData
from bayes_me.integration.groups import likelihood
from bayes_me.integration.plan import plan_of
from bayes_me.integration.summation import observe_summed
from bayes_me.model.build import build
from bayes_me.model.prepared import Prepared
from bayes_me.model.priors import declare_parameters
from bayes_me.parameters import Block
from bayes_me.parts.effects.grouping import SUBJECT
from bayes_me.parts.parameters.declarations import ExternalTerms, IdentificationCheck
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class Target:
    """A PyMC model, and how to start, refine and report it.

    Attributes
    ----------
    blocks
        The variables that the summary reports.
    nuisance
        Other variables that the likelihood needs.
    start
        Starting values of free variables, by name. The others start at their prior's centre.
    rules
        Values for the model's ``pm.Data``, one set for each quadrature rule from coarse to fine.
    complete
        A likelihood with normal latent values. NUTS tunes it, and then adds it to the model.
    latent_dims
        The dimensions of each of those values, among the coordinates of a model that keeps them.
    external
        What a maximum adds to ``complete`` from outside the study.
    of_mean
        The names of the free variables behind the coefficients and any thresholds.
    logs
        The `Values.logs` of the parameters.
    """

    model: Any
    blocks: tuple[Block, ...]
    start: Mapping[str, Array] = field(default_factory=dict)
    rules: Sequence[Mapping[str, Array]] = ({},)
    checks: Sequence[IdentificationCheck] = ()
    complete: CompleteData | None = None
    nuisance: tuple[Block, ...] = ()
    latent_dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    external: Sequence[ExternalTerms] = ()
    logs: Mapping[str, Tensor] = field(default_factory=dict)
    of_mean: tuple[str, ...] = ()

    def vector_of(self, blocks: Sequence[Block]) -> Tensor:
        """The parameters in these blocks, in the order of their names."""
        return pt.concatenate([self.model[block.variable].ravel() for block in blocks])


def target_of(
    data: Prepared,
    *,
    with_latent: bool = False,
    for_maximum: bool = False,
    closed_form: bool = True,
) -> Target:
    """The model that NUTS samples, or that a maximum is sought in. The options are those of
    `plan_of` and `Declarations`.
    """
    coords, dims = latent_axes(data) if with_latent else (None, {})
    with pm.Model(coords=coords, model=None) as model:
        declared = declare_parameters(data, for_maximum=for_maximum)
        graph = build(data, declared.values)
        blocks, nuisance = tuple(declared.blocks), tuple(declared.nuisance)
        target = Target(model, blocks, declared.start, checks=declared.checks, nuisance=nuisance)
        target = replace(target, logs=declared.values.logs, of_mean=declared.of_mean)
        plan = plan_of(graph, closed_form=closed_form, with_latent=with_latent)
        if plan.of_subjects == "quadrature" and with_latent:
            raise SpecificationError(
                "Ordinal sums its latent values out, so there are no draws of them to keep."
            )
        if plan.of_subjects == "quadrature":
            return replace(target, rules=observe_summed(graph))
    complete = likelihood(graph, plan)
    return replace(target, complete=complete, latent_dims=dims, external=declared.external)


def latent_axes(data: Prepared) -> tuple[dict[str, list[Any]], dict[str, tuple[str, ...]]]:
    """The coordinates and the dimensions of the latent values. ``row`` is the position in the
    user's data, whose own labels need not be unique.
    """
    coords = {
        "row": [*data.panel.positions],
        "covariate": [m.name for m in data.covariates.continuous],
    }
    dims: dict[str, tuple[str, ...]] = {"true_value": ("row", "covariate"), "row_effect": ("row",)}
    dims |= {"true_state": ("row",), "subject_effect": (SUBJECT,)}
    coords[SUBJECT] = [*data.panel.subject_labels]
    for grouping in data.effects.random.groupings:
        name = grouping.name + "_level" * (grouping.name != SUBJECT)
        coords[name] = [
            ":".join(map(str, x)) if isinstance(x, tuple) else x for x in grouping.labels
        ]
        dims[f"{grouping.name}_effect"] = (name,)
        if grouping.names != (INTERCEPT,):
            coords[f"{grouping.name}_term"] = [*grouping.names]
            dims[f"{grouping.name}_effect"] += (f"{grouping.name}_term",)
        truths = [m.name for m in data.covariates.continuous if grouping.name in m.exposure.groups]
        if truths:
            coords[f"{grouping.name}_covariate"] = truths
            dims[f"{grouping.name}_exposure_effect"] = name, f"{grouping.name}_covariate"
    return coords, dims
