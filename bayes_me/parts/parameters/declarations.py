"""Declare parameters in the current ``pm.Model``, with ``priors=``, ``fixed=`` and the defaults."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayes_me.backend.runtime import pm, pt
from bayes_me.data.formulas.design import least_squares
from bayes_me.exceptions import listing, weakly_determined
from bayes_me.parameters import COEFFICIENT_SD, Block, deviation_name
from bayes_me.parts.on_demand import priors, support, variables
from bayes_me.parts.parameters.defaults import Orthonormal, RegressionPrior
from bayes_me.parts.parameters.factors import Form, PriorFactor, affine_inverse
from bayes_me.parts.parameters.values import Values
from bayes_me.types import Array, Tensor

#: A standard error of this share of its wide default prior's means that the data say little.
_PRIOR_SHARE = 0.3
_SEPARATION = "as when a term separates the responses"
#: How a printout writes the default priors of standardised coefficients and of SDs.
NORMAL, HALF_NORMAL = f"Normal(0, {COEFFICIENT_SD})", f"HalfNormal({COEFFICIENT_SD})"
FEW_SUBJECTS = "as when there are few subjects"


@dataclass(frozen=True)
class IdentificationCheck:
    """Parameters that the data should determine.

    Attributes
    ----------
    values
        The parameters, scaled so that a standard error above one means that they do not.
    cause
        When that happens, to end the sentence "That can happen, ...".
    prior_sd
        The SD of the values under their default prior, whose centre is zero.
    """

    names: tuple[str, ...]
    values: Tensor
    cause: str
    prior_sd: float

    def posterior_width(self, draws: Array) -> Array:
        """A measure of how little the (chains, draws, values) draws are determined by the data.

        It is above one if they are wide, or are narrow only because the prior holds them back: the
        prior then moves their mean by mean x variance / prior variance.
        """
        sd = draws.std(axis=(0, 1))
        return sd * np.maximum(1, np.abs(draws.mean(axis=(0, 1))) / self.prior_sd**2)


@dataclass(frozen=True)
class ExternalTerms:
    """The ``logp`` of records from outside the study, each of which stands for ``count`` rows."""

    logp: Tensor
    count: Array


class StatedPrior(NamedTuple):
    """A parameter's prior, and the ``key`` under which the user gave it.

    ``is_of_root`` says that the parameter is a variance, and the distribution that of its root.
    """

    key: str
    distribution: Tensor
    is_of_root: bool = False


def weak_warnings(
    checks: Sequence[IdentificationCheck], widths: Sequence[Array], consequence: str
) -> list[Warning]:
    """One warning for each cause, from the standard errors of the checked values."""
    weak: dict[str, list[str]] = {}
    for check, width in zip(checks, widths, strict=True):
        for name, value in zip(check.names, width, strict=True):
            if value > 1:
                weak.setdefault(check.cause, []).append(name)
    return [
        weakly_determined(
            names,
            f"The data say little about {listing(names, 10)}. {consequence}",
            f"That can happen, {cause}. Hold the value with fixed=, fit by NUTS with priors= that "
            "you believe, or simplify the model.",
        )
        for cause, names in weak.items()
    ]


@dataclass
class Declarations:
    """Declares parameters, and notes what an estimator must know about them.

    Attributes
    ----------
    for_maximum
        The priors will be ignored, and the likelihood maximised. Standard deviations then take
        either sign and correlations are sines, so that a maximum on a boundary is an ordinary one.
    of_mean
        The names of the free variables behind the coefficients and any thresholds.
    blocks, nuisance
        The variables that a summary reports, and the others that the likelihood needs.
    external
        The log-densities of other studies' records, which a maximum adds to the likelihood. A
        posterior has those records as observed variables.
    factors, constants
        The prior as a product of densities in the user's units, and the parameters that are held.
    decreasing
        The blocks whose factors leave them in any order, while the likelihood is zero unless they
        decrease. Their prior is cut off there.
    """

    priors: Mapping[str, StatedPrior]
    fixed: Mapping[str, Any]
    for_maximum: bool = False
    start: dict[str, Array] = field(default_factory=dict)
    checks: list[IdentificationCheck] = field(default_factory=list)
    values: Values = field(default_factory=Values)
    blocks: list[Block] = field(default_factory=list)
    nuisance: list[Block] = field(default_factory=list)
    external: list[ExternalTerms] = field(default_factory=list)
    of_mean: tuple[str, ...] = ()
    factors: list[PriorFactor] = field(default_factory=list)
    constants: dict[str, Tensor] = field(default_factory=dict)
    decreasing: list[Block] = field(default_factory=list)

    def is_stated(self, name: str) -> bool:
        return name in self.priors or name in self.fixed

    def note(
        self, names: Sequence[str], values: Tensor, behind: Sequence[Tensor], **more: Any
    ) -> None:
        """Note a `PriorFactor`. Every free variable that has a prior must be ``behind`` one."""
        if not self.for_maximum:
            of_model = pm.modelcontext(None).rvs_to_transforms
            more.setdefault("transforms", tuple(map(of_model.get, behind)))
            self.factors.append(PriorFactor(tuple(names), values.ravel(), (*behind,), **more))

    def plain(
        self, variable: str, names: Sequence[str], distribution: Callable[[], Tensor]
    ) -> Tensor:
        """Declare parameters that the sampler takes as they are, and that each follow
        ``distribution()``. A ``variable`` that has its parameter's name is a scalar."""
        shape = () if [variable] == list(names) else (len(names),)
        own = pm.distributions.shape_utils.change_dist_size(distribution(), shape)
        found = pm.modelcontext(None).register_rv(own, variable)
        self.note(names, found, [found], same_as=distribution)
        return found

    def scalar(self, name: str, default: Callable[[], Tensor]) -> Tensor:
        """Declare the parameter ``name``: fixed, under the user's prior, or under ``default()``."""
        return self.stated(name, []) if self.is_stated(name) else self.plain(name, [name], default)

    def stated(
        self, name: str, starts: Sequence[float], of: Block | None = None, step: float | None = None
    ) -> Tensor:
        """A parameter that the user fixed or gave a prior. It starts at the first start allowed.

        It may be one ``of`` a block, and ``step`` is as in `PriorFactor`.
        """
        if name in self.fixed:
            self.constants[name] = pt.as_tensor(np.float64(self.fixed[name]))
            return self.constants[name]
        # A term's name alone could be that of any other variable.
        stem = f"{of.variable}[{name}]" if of is not None and of.bare else name
        return self.with_prior(name, self.priors[name].distribution, starts, stem=stem, step=step)

    def with_prior(
        self,
        name: str,
        prior: Tensor,
        starts: Sequence[float] = (),
        *,
        stem: str | None = None,
        **noted: Any,
    ) -> Tensor:
        """A free variable under a distribution of the user's, which it cannot step outside.

        The variable is called ``stem``, or else ``name``. The rest is as in `PriorFactor`.
        """
        priors.require_whole(prior)
        prior = priors.in_float64(prior)
        variable, allowed = unused_name(stem or name), support.Support.of(prior)
        if (start := allowed.start(starts)) is not None:
            self.start[variable] = np.array(start)
        # A copy, because a model names and keeps the variable that it is given.
        own = pm.distributions.shape_utils.change_dist_size(prior, ())
        found = pm.modelcontext(None).register_rv(
            own, variable, default_transform=allowed.transform()
        )
        self.note([name], found, [found], same_as=lambda: prior, **noted)
        return found

    def with_prior_on(self, form: Form, prior: Tensor, starts: Sequence[float] = ()) -> Tensor:
        """A free variable for one quantity that has the user's prior, and is not reported."""
        return self.with_prior(form.block.names[0], prior, starts, form=form)

    def coefficients(
        self, block: Block, scale: Array, start: Array, factor: Tensor = 1.0
    ) -> Tensor:
        """Declare coefficients in the user's units. By default, each x ``scale`` / ``factor`` is
        normal around zero.
        """
        values = pt.zeros(len(scale))
        if not block.names:
            return values
        free = self._open(block)
        if free.any():
            standard = self._standard(block, free, COEFFICIENT_SD, (start * scale)[free])
            values = pt.dot(np.eye(len(scale))[:, free] / scale[free], factor * standard)
            self._check(block, free, standard / COEFFICIENT_SD, _PRIOR_SHARE, _SEPARATION)
        values += self._stated_vector(block, start, 1 / scale)
        if free.any():
            self.note_normal(
                _some(block, free), values[free], standard, np.diag(scale[free]), factor
            )
        self.values.put(block.names, values)
        return values

    def regression(
        self,
        prior: RegressionPrior,
        *,
        start: Array | None = None,
        factor: Tensor = 1.0,
        doubt: tuple[float, str] = (_PRIOR_SHARE, _SEPARATION),
    ) -> Tensor:
        """Declare coefficients in the user's units. The default is that they follow ``prior`` once
        they are divided by ``factor``.

        Parameters
        ----------
        start
            A first guess of ``design . coefficients``, with shape (rows,).
        doubt
            The share of the prior's width beyond which a standard error is reported, and its cause.
        """
        block, design, unit = prior.block, prior.design, prior.unit
        free, level = self._open(block), np.broadcast_to(prior.level, len(design))
        start = level if start is None else start
        size = np.sqrt(np.mean(design**2, axis=0))
        values = self._stated_vector(block, least_squares(design, start), unit / size)
        if free.any():
            project, basis, undo = Orthonormal.of(design[:, free])
            standard = self._standard(block, free, prior.sd, project @ (start - level) / unit)
            # The stated coefficients' share of the predictor is taken off.
            along = factor * (project @ level + unit * standard) - pt.dot(project @ design, values)
            values += pt.dot(np.eye(len(free))[:, free] @ basis, along)
            directions = basis / np.linalg.norm(basis, axis=1, keepdims=True)
            self._check(block, free, pt.dot(directions, standard) / prior.sd, *doubt)
            self.note_normal(_some(block, free), values[free], standard, undo / unit, factor)
        self.values.put(block.names, values)
        return values

    def note_normal(
        self,
        names: Sequence[str],
        values: Tensor,
        standard: Tensor,
        undo: Array,
        factor: Tensor = 1.0,
    ) -> None:
        """Note the prior of ``values = centre + factor x inv(undo) . standard``, for a normal
        variable ``standard``."""
        title = "MvNormal" if np.any(undo != np.diag(np.diag(undo))) else "Normal"
        inverse = affine_inverse(values, standard, undo, factor)
        self.note(names, values, [standard], inverse=inverse, title=title)

    def deviation(
        self,
        name: str,
        *,
        unit: float,
        start: float,
        cause: str = FEW_SUBJECTS,
        either_sign: bool = True,
    ) -> Tensor:
        """The root of the variance ``name``. By default it is ``unit`` x HalfNormal(2.5).

        A correlation needs it positive, and without ``either_sign`` it is so for a maximum too.
        """
        if name in self.priors and self.priors[name].is_of_root:
            form = Form.of_root(_root_block(name), name)
            root = self.with_prior_on(form, self.priors[name].distribution, [start * unit])
        elif self.is_stated(name):
            self.values[name] = self.stated(name, [(start * unit) ** 2])
            return self.values.root(name)
        else:
            root = self._default_deviation(name, unit, start, cause, either_sign)
        self.values.forms[f"root of {name}"] = root
        self.values[name] = pt.sqr(root)
        return root

    def _default_deviation(
        self, name: str, unit: float, start: float, cause: str, either_sign: bool
    ) -> Tensor:
        variable = unused_name(f"standardised_root_{name.partition('[')[0]}")
        standard = (
            pm.Flat(variable) if self.for_maximum else pm.HalfNormal(variable, COEFFICIENT_SD)
        )
        self.start[variable] = np.array(max(start, 1e-6))
        self.check([name], standard[None], cause, COEFFICIENT_SD)
        root = unit * (pt.abs(standard) if self.for_maximum and not either_sign else standard)

        def inverse(variance: Tensor) -> tuple[list[Tensor], Tensor]:
            return [pt.sqrt(variance[0]) / unit], -pt.log(2 * unit * pt.sqrt(variance[0]))

        def squared_half_normal() -> Tensor:
            return pm.Gamma.dist(np.float64(0.5), np.float64(0.5 / (unit * COEFFICIENT_SD) ** 2))

        noted = {"inverse": inverse, "title": "Gamma", "same_as": squared_half_normal}
        self.note([name], pt.sqr(root), [standard], **noted)
        return root

    def check(self, names: Sequence[str], values: Tensor, cause: str, prior_sd: float) -> None:
        self.checks.append(IdentificationCheck(tuple(names), values, cause, prior_sd))

    def report(self, blocks: Iterable[Block]) -> None:
        """Record the `values` of each block as a labelled variable of the model."""
        for block in (block for block in blocks if block.names):
            self.blocks.append(block)
            if block.labels is not None:
                dim = variables.declare_dim(block.dim, block.labels)
                pm.Deterministic(block.variable, self.values.take(block.names), dims=dim)
            elif block.variable not in pm.modelcontext(None).named_vars:
                pm.Deterministic(block.variable, self.values[block.variable])

    def _open(self, block: Block) -> Array:
        return np.array([not self.is_stated(name) for name in block.names], dtype=bool)

    def _standard(self, block: Block, free: Array, sd: float, start: Array) -> Tensor:
        variable = unused_name(f"standardised_{block.variable}")
        dim = variables.declare_dim(f"{variable}_term", np.array(block.labels)[free].tolist())
        self.start[variable] = start
        return pm.Normal(variable, 0, sd, shape=len(start), dims=dim)

    def _check(self, block: Block, free: Array, values: Tensor, share: float, cause: str) -> None:
        """Note a check of the free coefficients, from ``values`` that are N(0, 1) a priori."""
        self.check(_some(block, free), values / share, cause, 1 / share)

    def _stated_vector(self, block: Block, start: Array, unit: Array) -> Tensor:
        """The stated elements, with zeros for the others."""
        values = pt.zeros(len(block.names))
        for index in np.flatnonzero(~self._open(block)).tolist():
            nearby = start[index] + np.array([0.01, -0.01]) * unit[index]
            values = values[index].set(
                self.stated(block.names[index], nearby.tolist(), block, unit[index])
            )
        return values


def _some(block: Block, marks: Array) -> list[str]:
    return [name for name, is_marked in zip(block.names, marks, strict=True) if is_marked]


def _root_block(variance: str) -> Block:
    """The block in which the root of one variance stands."""
    stem, _, label = str(deviation_name(variance)).partition("[")
    if not label:
        return Block(stem)
    # The stem alone is the intercept's.
    return Block(stem + "_slopes" * variance.startswith("var_"), (label[:-1],))


def unused_name(stem: str) -> str:
    """A name for a new variable of the current model."""
    # netCDF reads a slash as a path, and PyMC two colons as a model within a model.
    stem, model = stem.replace("/", "_").replace("::", "_"), pm.modelcontext(None)
    taken = {model.name_of(name) for name in model.named_vars}
    names = (stem, *(f"{stem}_{n}" for n in range(2, len(taken) + 2)))
    return next(name for name in names if name not in taken)
