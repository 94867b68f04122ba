"""The random effects of a model. Their values go by name, with a last axis for draws."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_me.layers.cholesky import SerialEffects
from bayes_me.layers.linear import inverse_root, product, sum_by
from bayes_me.specification.families import LOG_2PI
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class SubjectEffects:
    """A subject's q effects are ``root`` times standard normals, and reach a row by ``design``.

    ``design`` is (rows, q), and ``root`` (q, q).
    """

    subject: Array
    design: Array
    root: Tensor

    @property
    def size(self) -> int:
        return self.design.shape[1]

    @property
    def loadings(self) -> Tensor:
        """(rows, q) Of the predictor on the standard normals."""
        return product(self.design, self.root)

    @property
    def is_steady(self) -> bool:
        """Whether all of a subject's rows get the same effect, as from an intercept."""
        return np.array_equal(self.design, self.design[np.searchsorted(self.subject, self.subject)])

    def colour(self, standard: Tensor) -> Tensor:
        """(subjects, q, draws) The effects, from standard normals."""
        return product(self.root, standard)

    def on_rows(self, effects: Tensor) -> Tensor:
        return pt.sum(self.design[:, :, None] * effects[self.subject], axis=1)

    def logp(self, effects: Tensor) -> Tensor:
        whiten, log_det = inverse_root(product(self.root, self.root.T)[None], self.size)
        return log_det - (pt.sqr(product(whiten, effects)).sum(axis=1) + self.size * LOG_2PI) / 2


@dataclass(frozen=True)
class Effects:
    """Any of them may be absent. ``subject`` has each row's.

    ``attenuation`` is that of a bridge intercept. It leaves the mean of the population as it is, so
    it counts in neither `total` nor `variance`, which are those of the normal effects.
    """

    subject: Array
    of_subject: SubjectEffects | None = None
    serial: SerialEffects | None = None
    attenuation: Tensor | None = None

    @property
    def n_shared(self) -> int:
        """How many standard normals a subject has for all its rows."""
        return 0 if self.of_subject is None else self.of_subject.size

    def named(self, standard: Tensor, serial: Tensor | None) -> dict[str, Tensor]:
        """From a subject's standard normals, (subjects, n_shared, draws), and any serial values."""
        values = {}
        if self.of_subject is not None:
            values["subject_effect"] = self.of_subject.colour(standard)
        return values if serial is None else values | {"row_effect": serial}

    def total(self, values: Mapping[str, Tensor]) -> Tensor:
        """(rows, draws) The sum of those that ``values`` has."""
        total = values.get("row_effect", 0.0)
        if self.of_subject is not None:
            total = total + self.of_subject.on_rows(values["subject_effect"])
        return total

    def logp(self, values: Mapping[str, Tensor]) -> Tensor:
        """(subjects, draws)"""
        logp = 0.0 if self.of_subject is None else self.of_subject.logp(values["subject_effect"])
        if self.serial is not None:
            logp = logp + sum_by(self.serial.logp(values["row_effect"]), self.subject)
        return logp

    def roots(self) -> list[Tensor]:
        """(rows, any) For each effect, a root of its covariance over a subject's rows."""
        roots = [] if self.of_subject is None else [self.of_subject.loadings]
        return roots if self.serial is None else [*roots, self.serial.root(self.subject)]

    def variance(self) -> Tensor | None:
        """(rows,) Of their sum, if there are any."""
        parts = [pt.sqr(root).sum(axis=1) for root in self.roots()]
        return sum(parts[1:], parts[0]) if parts else None
