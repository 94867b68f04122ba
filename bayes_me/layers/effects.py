"""The random effects of a model. Their values go by name, with a last axis for draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me.data.formulas.regression import Regression
from bayes_me.data.new_rows.reading import NEW
from bayes_me.layers.bridge import bridge_logp, bridge_nodes, bridge_points
from bayes_me.layers.cholesky import SerialEffects
from bayes_me.layers.densities import LOG_2PI, logistic_logp, normal_log_cdf
from bayes_me.layers.linear import block_diagonal, inverse_root, product, sum_by
from bayes_me.layers.predictor import random_design
from bayes_me.layers.variables import Standardising, normal_effects, random_variable
from bayes_me.types import Array, Tensor

#: The code that stands in place of a group, for an effect of the subject itself.
OWN = -1


@dataclass(frozen=True)
class SubjectEffects:
    """A subject's q effects are the (q, q) ``root`` times standard normals.

    A level of another group that the fit has not seen has unknown effects too, which count as the
    subject's own on the rows that have it.

    Attributes
    ----------
    columns
        The columns of `Regression.random` by which the effects reach a row, with shape (q,).
    group
        The place of the group whose unseen level each effect is of, or `OWN`, with shape (q,).
    is_steady, reads_truth
        Declare that all of a subject's responses get the same effect, as from an intercept, and
        that some effect is a slope on a true covariate.
    """

    columns: Array
    group: Array
    root: Tensor
    is_steady: bool = False
    reads_truth: bool = False

    @property
    def size(self) -> int:
        return len(self.columns)

    def design(self, regression: Regression, variables: Tensor | None) -> Tensor:
        """The design of the subject's effects, with shape (rows, q, draws).

        The ``variables`` are those of `Truth`, if the design reads them.
        """
        design = random_design(regression, self.columns, variables if self.reads_truth else None)
        if np.all(self.group == OWN):
            return design
        is_reached = (self.group == OWN) | (regression.levels[:, self.group] == NEW)
        return design * is_reached[:, :, None]

    def loadings(self, regression: Regression, variables: Tensor | None) -> Tensor:
        """The predictor's loadings on the standard normals, with shape (rows, q, draws)."""
        return product(self.root.T, self.design(regression, variables))

    def colour(self, standard: Tensor) -> Tensor:
        """The effects that these standard normals give, with shape (subjects, q, draws)."""
        return product(self.root, standard)

    def beyond_normal(self, standard: Tensor) -> Tensor | None:
        """The part of a non-normal intercept that ``root`` leaves out, with shape
        (subjects, draws).

        Normal effects have none, and give None.
        """
        return None

    def logp(self, effects: Tensor) -> Tensor:
        whiten, log_det = inverse_root(product(self.root, self.root.T)[None], self.size)
        return log_det - (pt.sqr(product(whiten, effects)).sum(axis=1) + self.size * LOG_2PI) / 2

    def variable(self, name: str, n_subjects: int, dims: tuple[str, ...]) -> Tensor:
        """Add the effects to the current ``pm.Model``, and return them as (subjects, q)."""
        return normal_effects(name, self.root, n_subjects, dims)

    def as_own(self) -> "SubjectEffects":
        """A copy of the effects that reaches every row, as the subject's own effects do."""
        return replace(self, group=np.full(self.size, OWN))

    def plus(self, other: "SubjectEffects") -> "SubjectEffects":
        columns, group = np.r_[self.columns, other.columns], np.r_[self.group, other.group]
        root = block_diagonal([self.root, other.root])
        return SubjectEffects(
            columns, group, root, reads_truth=self.reads_truth or other.reads_truth
        )


@dataclass(frozen=True)
class BridgeIntercept(SubjectEffects):
    """A bridge intercept times its attenuation, as the quantile of a standard normal's rank.
    ``root`` is its standard deviation."""

    attenuation: Tensor = None

    @classmethod
    def of(cls, attenuation: Tensor) -> "BridgeIntercept":
        root = (np.pi * pt.sqrt((1 - pt.sqr(attenuation)) / 3))[None, None]
        return cls(np.zeros(1, dtype=int), np.array([OWN]), root, True, attenuation=attenuation)

    def design(self, regression: Regression, variables: Tensor | None) -> Tensor:
        return pt.as_tensor(np.ones((len(regression.offset), 1, 1)))

    def colour(self, standard: Tensor) -> Tensor:
        logit = normal_log_cdf(standard) - normal_log_cdf(-standard)
        return self.attenuation * bridge_nodes(logit, self.attenuation)

    def beyond_normal(self, standard: Tensor) -> Tensor:
        return (self.colour(standard) - self.root * standard)[:, 0]

    def variable(self, name: str, n_subjects: int, dims: tuple[str, ...]) -> Tensor:
        """Add the intercepts to the current model. A sampler moves in their ranks' logits."""
        attenuation = self.attenuation

        def at(logit: Tensor) -> Tensor:
            return attenuation * bridge_nodes(logit, attenuation)

        def logp(values: Tensor) -> Tensor:
            return pt.sum(bridge_logp(values / attenuation, attenuation) - pt.log(attenuation))

        standardising = Standardising(
            lambda values: bridge_points(values / attenuation, attenuation),
            lambda logit: (at(logit), logistic_logp(logit).sum() - logp(at(logit))),
            np.zeros(n_subjects),
        )
        draw = at(pm.Logistic.dist(0, 1, shape=n_subjects))
        options = {"logp": logp, "draw": draw, "standardising": standardising, "dims": dims}
        return random_variable(name, "Bridge", **options)[:, None]


@dataclass(frozen=True)
class LatentEffects:
    """The subjects' random effects, any of which may be absent. ``subject`` has each row's subject.

    ``attenuation`` is that of a `BridgeIntercept`. It leaves the mean of the population as it is,
    so it does not count in `variance`.

    Where a method takes ``variables``, they are those of `Truth`, (rows, variables, draws).
    """

    subject: Array
    of_subject: SubjectEffects | None = None
    serial: SerialEffects | None = None
    attenuation: Tensor | None = None

    @property
    def n_shared(self) -> int:
        """How many standard normals a subject has for all its rows."""
        return 0 if self.of_subject is None else self.of_subject.size

    @property
    def reads_truth(self) -> bool:
        return self.of_subject is not None and self.of_subject.reads_truth

    def named(self, standard: Tensor, serial: Tensor | None) -> dict[str, Tensor]:
        """The effects by name, from the subjects' standard normals and any serial values.

        ``standard`` has shape (subjects, n_shared, draws).
        """
        values = {}
        if self.of_subject is not None:
            values["subject_effect"] = self.of_subject.colour(standard)
        return values if serial is None else values | {"row_effect": serial}

    def total(
        self,
        values: Mapping[str, Tensor],
        regression: Regression,
        variables: Tensor,
        rows: Array | slice = slice(None),
    ) -> Tensor:
        """The sum of the effects that ``values`` has, with shape (rows, draws).

        The regression is that of ``rows``.
        """
        total = values["row_effect"][rows] if "row_effect" in values else 0.0
        if self.of_subject is not None:
            effects = values["subject_effect"][self.subject[rows]]
            total = total + pt.sum(self.of_subject.design(regression, variables) * effects, axis=1)
        return total

    def logp(self, values: Mapping[str, Tensor]) -> Tensor:
        """The log-density of the effects in ``values``, with shape (subjects, draws)."""
        logp = 0.0 if self.of_subject is None else self.of_subject.logp(values["subject_effect"])
        if self.serial is not None:
            logp = logp + sum_by(self.serial.logp(values["row_effect"]), self.subject)
        return logp

    def roots(self, regression: Regression, variables: Tensor | None = None) -> list[Tensor]:
        """A root of each effect's covariance over a subject's rows, with shape (rows, any)."""
        roots = []
        if self.of_subject is not None:
            roots.append(self.of_subject.loadings(regression, variables)[:, :, 0])
        return roots if self.serial is None else [*roots, self.serial.root(self.subject)]

    def serial_variance(self) -> Tensor | None:
        """The variance of each row's serial effect, with shape (rows,), or None without any."""
        return None if self.serial is None else pt.sqr(self.serial.root(self.subject)).sum(axis=1)

    def variance(
        self, regression: Regression, variables: Tensor | None, serial: Tensor | None
    ) -> Tensor | None:
        """The variance of the effects' sum, with shape (rows, draws), or None without any.

        ``serial`` is the rows' `serial_variance`.
        """
        parts = [] if serial is None else [serial[:, None]]
        if self.of_subject is not None and self.attenuation is None:
            parts.append(pt.sqr(self.of_subject.loadings(regression, variables)).sum(axis=1))
        return sum(parts[1:], parts[0]) if parts else None


@dataclass(frozen=True)
class GroupEffects:
    """The law of the effects that each level of a group beyond the subject has.

    They are its effects on the response, and then an intercept for each of some true covariates.

    Attributes
    ----------
    on_response
        The first, as a subject would have them.
    covariates, truth_root
        The places of those covariates, and a square root of their intercepts' covariance.
    """

    name: str
    n_levels: int
    on_response: SubjectEffects
    covariates: Array
    truth_root: Tensor

    @property
    def size(self) -> int:
        return self.on_response.size + len(self.covariates)

    @property
    def root(self) -> Tensor:
        """A root of the covariance of one level's effects, with shape (size, size)."""
        return block_diagonal(
            [self.on_response.root, *[self.truth_root] * bool(len(self.covariates))]
        )

    def without_response(self) -> "GroupEffects":
        return replace(self, on_response=no_effects())


def no_effects() -> SubjectEffects:
    return SubjectEffects(np.empty(0, dtype=int), np.empty(0, dtype=int), pt.as_tensor(np.eye(0)))
