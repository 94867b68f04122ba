"""The default priors of coefficients and of variances, as numbers.

`Declarations` states them in PyMC, and a model's printout shows them in the user's units.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayes_me.parameters import COEFFICIENT_SD, Block
from bayes_me.types import Array

#: A centre below this share of the prior's SD is rounding error.
_NO_CENTRE = 1e-9


class Orthonormal(NamedTuple):
    """The orthonormal combinations of some columns, each with a root mean square of one.

    ``project`` takes a predictor to its coordinates along them, ``basis`` takes those to the
    columns' coefficients, and ``undo`` is the inverse of ``basis``.
    """

    project: Array
    basis: Array
    undo: Array

    @classmethod
    def of(cls, columns: Array) -> "Orthonormal":
        orthonormal, upper = np.linalg.qr(columns / np.sqrt(len(columns)))
        signs = np.sign(np.diag(upper))
        project = (orthonormal * signs).T / np.sqrt(len(columns))
        return cls(project, solve_triangular(upper, np.diag(signs)), signs[:, None] * upper)


@dataclass(frozen=True)
class RegressionPrior:
    """A prior for coefficients that ignores how their columns are coded.

    Along each orthonormal combination of the open columns::

        design . coefficients  ~  Normal(level, sd x unit)
    """

    block: Block
    design: Array
    level: float = 0.0
    unit: float = 1.0
    sd: float = COEFFICIENT_SD

    def lines(self, is_open: Callable[[str], bool], scaled: str = "") -> Iterator[str]:
        """Each open coefficient's own prior. ``scaled`` says what it is divided by."""
        if not (free := np.array([*map(is_open, self.block.names)], dtype=bool)).any():
            return
        project, basis, _ = Orthonormal.of(self.design[:, free])
        centres = self.level * basis @ project.sum(axis=1)
        sds = self.sd * self.unit * np.linalg.norm(basis, axis=1)
        for name, centre, sd in zip(np.array(self.block.names)[free], centres, sds, strict=True):
            line = normal_line(name + scaled, centre * (abs(centre) > _NO_CENTRE * sd), sd)
            # The open coefficients make up for what the others add to the predictor.
            yield line + ", if the stated terms are 0" * (not free.all())


def normal_line(name: str, centre: float, sd: float) -> str:
    return f"{name} ~ Normal({_shown(centre)}, {_shown(sd)})"


def deviation_line(variance: str, unit: float) -> str:
    """The default prior of a variance whose root has this ``unit``, as a line of a printout."""
    return f"sqrt({variance}) ~ HalfNormal({_shown(COEFFICIENT_SD * unit)})"


def _shown(value: float) -> str:
    """Three digits, without an exponent for the sizes that people write out."""
    return f"{float(f'{value:.3g}') + 0:g}"
