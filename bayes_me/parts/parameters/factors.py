"""The joint prior as a product of factors, each a density of parameters in the user's units.

The sampler works on standardised variables, of which the parameters are functions. A factor notes
the way back. That is all that is needed to state the same prior for the parameters themselves, as
``pymc_model()`` and ``compute_log_prior()`` do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.parameters import Block, joined
from bayes_me.parts.on_demand import program
from bayes_me.parts.parameters.values import Values
from bayes_me.types import Array, Tensor

#: From parameters to the values of a factor's variables, and the log-determinant of that slope.
Inverse = Callable[[Tensor], tuple[Sequence[Tensor], Tensor]]


@dataclass(frozen=True)
class Form:
    """Quantities that a prior is stated for, and that a fit does not report, such as an SD.

    ``from_reported`` works them out from the reported parameters, as a vector.
    """

    block: Block
    from_reported: Callable[[Values], Tensor]

    @classmethod
    def of_root(cls, block: Block, variance: str) -> "Form":
        """The root of the parameter ``variance``."""
        return cls(block, lambda values: values.root(variance)[None])

    @classmethod
    def joined(cls, forms: Sequence["Form"]) -> "Form":
        """Forms that share a variable, as one."""
        if len(forms) == 1:
            return forms[0]
        block = joined(forms[0].block.variable, [form.block for form in forms])
        return cls(block, lambda values: pt.concatenate([x.from_reported(values) for x in forms]))


@dataclass(frozen=True)
class PriorFactor:
    """The prior of some parameters, given any that were declared before them.

    Attributes
    ----------
    names, values
        The parameters, and their vector as a graph of the ``variables``.
    variables, transforms
        Independent random variables, and PyMC's way from the whole line to the support of each.
    inverse
        The way back from the parameters to the variables. There is none if they are the same.
    title
        What a graph of the model calls the distribution. By default, what it calls the variable's.
    same_as
        A function that makes one of PyMC's own distributions, which each parameter follows by
        itself, if there is one.
    step
        A typical change of a parameter that has the user's prior, and no bounds.
    form
        The quantities that ``names`` stand for, if they are not parameters of the likelihood.
    """

    names: tuple[str, ...]
    values: Tensor
    variables: tuple[Tensor, ...]
    transforms: tuple[Any, ...]
    inverse: Inverse | None = None
    title: str | None = None
    same_as: Callable[[], Tensor] | None = None
    step: float | None = None
    form: Form | None = None


def affine_inverse(values: Tensor, standard: Tensor, undo: Array, factor: Tensor = 1.0) -> Inverse:
    """The inverse of ``values = centre + factor x inv(undo) . standard``, whatever the centre."""

    def inverse(given: Tensor) -> tuple[list[Tensor], Tensor]:
        (centre,) = program.substituted([values], {standard: pt.zeros(len(undo))})
        log_slope = np.linalg.slogdet(undo)[1] - len(undo) * pt.log(pt.cast(factor, "float64"))
        return [pt.dot(undo, given - centre) / factor], log_slope

    return inverse
