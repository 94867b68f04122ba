"""The random intercepts and slopes that the levels of one grouping have, such as subjects'."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from bayes_me.backend.runtime import pm, pt
from bayes_me.data.formulas.design import INTERCEPT
from bayes_me.data.formulas.regression import Regression
from bayes_me.data.new_rows.reading import NEW, label_text
from bayes_me.parameters import COEFFICIENT_SD, Block, names_of
from bayes_me.parts.effects.base import FIRST_START, OTHER_START, Effect
from bayes_me.parts.on_demand import effects as effect_graphs
from bayes_me.parts.on_demand import linear
from bayes_me.parts.parameters.correlations import (
    all_pairs,
    correlation_root,
    declare_correlations,
    partial_shares,
)
from bayes_me.parts.parameters.declarations import FEW_SUBJECTS, Declarations, unused_name
from bayes_me.parts.parameters.defaults import deviation_line
from bayes_me.parts.parameters.factors import Form
from bayes_me.parts.parameters.values import Values
from bayes_me.parts.responses.base import Response
from bayes_me.types import Array, Tensor

SUBJECT = "subject"


@dataclass(frozen=True)
class Grouping(Effect):
    """The effects that the levels of one grouping have, from all of the terms that name it.

    Attributes
    ----------
    name
        `SUBJECT`, or the ``keys`` joined by colons.
    labels
        The levels' labels, with a tuple for each if there are several keys.
    columns, names
        The effects' places in `Regression.random`, and their names.
    correlated
        The places among the effects of each set that has correlations.
    moments_root
        The (effects, effects) R for which R' R is the mean of z z' over the fitted design z.
    symbol
        What a printed equation calls the effects' sum.
    """

    name: str
    keys: tuple[str, ...]
    labels: pd.Index
    columns: Array
    names: tuple[str, ...]
    correlated: tuple[Array, ...]
    moments_root: Array
    symbol: str

    @property
    def size(self) -> int:
        return len(self.names)

    def levels_in(self, table: pd.DataFrame) -> Array:
        """The level of each row of any table, or `NEW`, with shape (rows,)."""
        if not set(self.keys) <= set(table.columns):
            return np.full(len(table), NEW)
        parts = (x if len(self.keys) > 1 else [x] for x in self.labels)
        known = {tuple(map(label_text, part)): code for code, part in enumerate(parts)}
        rows = zip(*(table[key].astype(object) for key in self.keys), strict=True)
        return np.array([known.get(tuple(map(label_text, row)), NEW) for row in rows])

    @property
    def variance_names(self) -> list[str]:
        """The name of each effect's variance."""
        stem = f"var_{self.name}"
        return [stem if name == INTERCEPT else f"{stem}[{name}]" for name in self.names]

    @property
    def correlation_names(self) -> dict[tuple[int, int], str]:
        """The name of each correlation, by the places of its two effects."""
        pairs = (pair for places in self.correlated for pair in combinations(places.tolist(), 2))
        return {(i, j): f"corr_{self.name}[{self.names[i]},{self.names[j]}]" for i, j in pairs}

    @property
    def derived_names(self) -> list[str]:
        """The correlations that take no prior or fixed value. Only those with a term's first effect
        are free to take any values."""
        firsts = [places[0] for places in self.correlated]
        return [name for (i, _), name in self.correlation_names.items() if i not in firsts]

    @property
    def blocks(self) -> list[Block]:
        stem, correlation = f"var_{self.name}", f"corr_{self.name}"
        slopes = tuple(name for name in self.variance_names if name != stem)
        pairs = tuple(x.removeprefix(correlation)[1:-1] for x in self.correlation_names.values())
        return [
            *[Block(stem, kind="variance")] * (INTERCEPT in self.names),
            Block(f"{stem}_slopes", slopes, "variance", bare=True),
            Block(correlation, pairs, "correlation"),
        ]

    def declare(self, response: Response, declare: Declarations) -> None:
        start = FIRST_START if self.name == SUBJECT else OTHER_START
        roots = [_declare_term(self, x, response.unit, start, declare) for x in self.correlated]
        declare.values.forms["root of the effects of", self.name] = linear.block_diagonal(roots)

    def root(self, values: Values) -> Tensor:
        """A square root of the effects' covariance, with shape (effects, effects)."""
        from_reported = partial(values.covariance_root, self.variance_names, self.correlation_names)
        return values.form(("root of the effects of", self.name), from_reported)

    def graph(
        self, place: int, regression: Regression, values: Values
    ) -> effect_graphs.SubjectEffects:
        """The effects as a subject would have them. ``place`` is that of the group, or `OWN`."""
        group, reads_truth = np.full(self.size, place), regression.reads_truth(self.columns)
        return effect_graphs.SubjectEffects(
            self.columns, group, self.root(values), reads_truth=reads_truth
        )

    def equations(self) -> Iterator[str]:
        each = f"each {self.name}" + f" ({len(self.labels):,})" * (self.name != SUBJECT)
        if self.names == (INTERCEPT,):
            yield f"{self.symbol} ~ Normal(0, var_{self.name}), one for {each}"
        else:
            effects = " + ".join("a" if x == INTERCEPT else f"a[{x}] {x}" for x in self.names)
            parameters = ", ".join(names_of(self.blocks))
            yield f"{self.symbol} = {effects}, normal for {each}, with {parameters}"

    @property
    def plain_variances(self) -> list[str]:
        return self.variance_names if self.names == (INTERCEPT,) else []

    def prior_lines(self, response: Response, is_open: Callable[[str], bool]) -> Iterator[str]:
        if self.plain_variances or not any(map(is_open, names_of(self.blocks))):
            return
        yield f"SDs of the {self.name} effects, on standardised columns{response.deviation_prior}"
        if any(map(is_open, self.correlation_names.values())):
            yield f"their correlations ~ LKJ({_LKJ})"

    def priors_in_units(self, response: Response, is_open: Callable[[str], bool]) -> Iterator[str]:
        for places in self.correlated:
            variances = [self.variance_names[place] for place in places]
            pairs = [x for (i, _), x in self.correlation_names.items() if i in places]
            design_root = self.moments_root[:, places]
            if len(places) == 1 or not all(map(is_open, [*variances, *pairs])):
                sizes = np.linalg.norm(design_root, axis=0)
                each = zip(variances, response.unit / sizes, strict=True)
                yield from (deviation_line(name, unit) for name, unit in each if is_open(name))
                continue
            # Each effect is a sum of standardised ones, so only its mean square is exactly this.
            lengths = np.linalg.norm(np.linalg.inv(_upper_root(design_root)), axis=1)
            for name, length in zip(variances, lengths, strict=True):
                yield f"{deviation_line(name, response.unit * length)}, roughly"


#: Uniform over correlation matrices. Lines that fan out from a common start give a subject's mean
#: and its slope a high correlation, which a prior that favours zero would resist.
_LKJ = 1


def _declare_term(
    grouping: Grouping, places: Array, unit: float, start: float, declare: Declarations
) -> Tensor:
    """A root of the covariance of one set of correlated effects.

    An intercept's variance and its correlation with a slope depend on where the covariate has its
    zero. So the default prior is stated for the effects of orthonormal columns, which do not.
    """
    size, design_root = len(places), grouping.moments_root[:, places]
    variances = np.array(grouping.variance_names)[places].tolist()
    pairs = {
        (i - places[0], j - places[0]): name
        for (i, j), name in grouping.correlation_names.items()
        if i in places
    }
    stem = f"{grouping.name}_{places[0]}"
    cause = f"as when there are few levels of {':'.join(grouping.keys)!r}"
    cause = FEW_SUBJECTS if grouping.name == SUBJECT else cause
    if size == 1 or any(map(declare.is_stated, [*variances, *pairs.values()])):
        units = unit / np.linalg.norm(design_root, axis=0)
        sds = pt.stack(
            [
                declare.deviation(name, unit=x, start=start, cause=cause, either_sign=size == 1)
                for name, x in zip(variances, units, strict=True)
            ]
        )
        correlation = declare_correlations(declare, f"effects_{stem}", size, pairs, eta=_LKJ)
        root = sds[:, None] * correlation
    else:
        standard, variables = _standard_root(stem, size, start, declare)
        lengths = pt.sqrt(pt.sqr(standard).sum(axis=1) + 1e-300)
        declare.check(variances, lengths, cause, COEFFICIENT_SD)
        upper = _upper_root(design_root)
        root = pt.dot(unit * solve_triangular(upper, np.eye(size)), standard)
        _note_covariance(grouping, places, root, variables, upper / unit, declare)
        squares = pt.sqr(root).sum(axis=1)
        correlation = root / pt.sqrt(squares + 1e-300)[:, None]
        for place, name in enumerate(variances):
            declare.values[name] = squares[place]
    for (i, j), name in pairs.items():
        declare.values[name] = pt.clip(pt.sum(correlation[i] * correlation[j]), -1, 1)
    return pt.specify_shape(root, (size, size))


def _upper_root(design_root: Array) -> Array:
    """The upper triangle that takes effects to those of orthonormal columns."""
    upper = np.asarray(np.linalg.qr(design_root, mode="r"))
    return np.sign(np.diag(upper))[:, None] * upper


def _standard_root(
    stem: str, size: int, start: float, declare: Declarations
) -> tuple[Tensor, list[Tensor]]:
    """Half-normal SDs with LKJ correlations, and the variables that have those priors. For a
    maximum it is any lower triangle, so that a singular covariance is an ordinary point."""
    variable, sds = (
        unused_name(f"standardised_root_{stem}"),
        np.r_[start, [OTHER_START] * (size - 1)],
    )
    if declare.for_maximum:
        rows, columns = np.tril_indices(size)
        declare.start[variable] = np.diag(sds)[rows, columns]
        return pt.zeros((size, size))[rows, columns].set(pm.Flat(variable, shape=len(rows))), []
    declare.start[variable] = sds
    deviations = pm.HalfNormal(variable, COEFFICIENT_SD, shape=size)
    correlation, shares = correlation_root(declare, f"effects_{stem}", size, {}, eta=_LKJ)
    return deviations[:, None] * correlation, [deviations, shares]


def _note_covariance(
    grouping: Grouping,
    places: Array,
    root: Tensor,
    variables: list[Tensor],
    undo: Array,
    declare: Declarations,
) -> None:
    """Note the default prior of some correlated effects, as a density of their covariances.

    It is no product of priors for the variances and the correlations. ``undo`` takes the effects to
    those of the `_standard_root`.
    """
    size, (later, earlier) = len(places), np.tril_indices(len(places))
    names = [grouping.names[place] for place in places]
    labels = tuple(f"{names[i]},{names[j]}" for i, j in zip(earlier, later, strict=True))

    def triangle(root: Tensor) -> Tensor:
        return pt.dot(root, root.T)[later, earlier]

    def inverse(entries: Tensor) -> tuple[list[Tensor], Tensor]:
        covariance = (
            pt.zeros((size, size))[later, earlier].set(entries)[earlier, later].set(entries)
        )
        standard = pt.dot(pt.dot(undo, covariance), undo.T)
        sds = pt.sqrt(pt.sum(standard * np.eye(size), axis=1))
        shares, of_shares = partial_shares(standard / pt.outer(sds, sds), size, all_pairs(size))
        of_undoing = (size + 1) * np.linalg.slogdet(undo)[1]
        return [sds, shares], of_undoing + of_shares - size * (np.log(2) + pt.log(sds).sum())

    block = Block(f"cov_{grouping.name}", labels)
    form = Form(block, lambda values: triangle(grouping.root(values)[places]))
    declare.note(block.names, triangle(root), variables, inverse=inverse, title="LKJCov", form=form)
