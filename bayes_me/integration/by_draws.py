"""Run a likelihood's graph on many draws, by NumPy at first and on a tape once that will pay."""

from collections.abc import Sequence

import numpy as np

from bayes_me.backend.evaluate import NumpyFunction
from bayes_me.backend.program import Program
from bayes_me.backend.tape import Run, Tape
from bayes_me.types import Array

#: The draws that a tape takes at once. They share the work that depends on the parameters alone,
#: but each adds to the time of recording.
ABREAST = 4


class ByDraws:
    """A program of the point, of inputs with a last axis for draws, and then of other inputs.

    Its outputs are (subjects, draws) values, and a vector that is a sum over the draws.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._function = program, NumpyFunction(program)
        self._tape: Tape | None = None
        self._idle: list[Run] = []  # threads take one each, and put it back

    @property
    def is_recorded(self) -> bool:
        return self._tape is not None

    def record(self, point: Array, by_draw: Sequence[Array], others: Sequence[Array]) -> None:
        """Use a tape from now on. Later inputs must have the shapes of these, but for the draws."""
        if self._tape is None:
            examples = [point, *(x[:, :ABREAST] for x in by_draw), *others]
            self._tape = Tape(self._program, examples, order="F")

    def __call__(
        self, points: Array, by_draw: Sequence[Array], others: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Both outputs, each with a first axis for the points."""
        if self._tape is None:
            values, sums = zip(*(self._function(x, *by_draw, *others) for x in points), strict=True)
            return np.array(values), np.array(sums)
        return self._on_tape(self._tape, points, by_draw, others)

    def _on_tape(
        self, tape: Tape, points: Array, by_draw: Sequence[Array], others: Sequence[Array]
    ) -> tuple[Array, Array]:
        n_draws = by_draw[0].shape[1]
        try:
            run = self._idle.pop()
        except IndexError:
            run = tape.start(fused=n_draws > 1)  # a closed form runs too few times to repay that
        (point, *inputs), (value, total) = (
            tape.each_input(run.inputs),
            tape.each_output(run.outputs),
        )
        for cells, other in zip(inputs[len(by_draw) :], others, strict=True):
            cells[...] = other
        values = np.empty((len(points), n_draws, len(value))).swapaxes(1, 2)
        sums = np.zeros((len(points), len(total)))
        for first in range(0, n_draws, ABREAST):
            columns = slice(first, first + ABREAST)
            for cells, each in zip(inputs, by_draw, strict=False):
                cells[...] = each[:, columns]
            for place, at in enumerate(points):
                point[...] = at
                run.go()
                values[place, :, columns] = value
                sums[place] += total
        self._idle.append(run)
        return values, sums
