"""Turn recorded steps into programs: drop unused steps, and let buffers share memory.

Reusing a buffer as soon as it is free keeps a whole run in the processor's cache.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from bayes_me.backend.machine import Code
from bayes_me.backend.recorder import Call, Cells, Instruction, Recorder, first_address
from bayes_me.types import Array


class Assembly:
    """The steps that the outputs need, at their final addresses.

    Attributes
    ----------
    stages
        In order, programs for the machine and calls of Python.
    memory
        Its initial content.
    """

    def __init__(self, recorder: Recorder, inputs: Cells, outputs: Array) -> None:
        self._bounds = np.array(recorder.bounds)
        kept = self._buffers([first_address(inputs.addresses)]) | self._buffers(outputs)
        steps = self._needed(recorder.steps, kept)
        last_use = {b: index for index, (_, reads, _) in enumerate(steps) for b in reads}
        written = {b for _, _, writes in steps for b in writes}

        sizes, self._places = np.diff(self._bounds), np.zeros(len(self._bounds), dtype=np.int64)
        free: dict[int, list[int]] = defaultdict(list)
        end = 0

        def place(buffer: int) -> None:
            nonlocal end
            if free[sizes[buffer]]:
                self._places[buffer] = free[sizes[buffer]].pop()
            else:
                self._places[buffer], end = end, end + sizes[buffer]

        permanent = (kept | set(last_use)) - written
        for buffer in sorted(permanent):
            place(buffer)
        for index, (_, reads, writes) in enumerate(steps):
            for buffer in writes:
                place(buffer)
            for buffer in sorted((reads | writes) - kept - permanent):
                if last_use.get(buffer, index) == index:
                    free[sizes[buffer]].append(self._places[buffer])

        self.memory = np.zeros(end)
        for buffer in permanent:
            if (values := recorder.constants.get(self._bounds[buffer])) is not None:
                self.memory[self._places[buffer] :][: len(values)] = values
        self._indices: dict[bytes, int] = {}
        self._n_indices = 0
        self.stages: list[Array | Call] = []
        for in_python, group in groupby((s for s, _, _ in steps), lambda s: isinstance(s, Call)):
            moved = [self._call(s) if isinstance(s, Call) else self._line(s) for s in group]
            self.stages += moved if in_python else [np.array(moved, dtype=np.uint64)]
        self.indices = np.frombuffer(bytearray(b"".join(self._indices)), dtype=np.uint32)

    def moved(self, addresses: Array | Sequence[int]) -> Array:
        """Final addresses, from recorded ones."""
        buffers = self._buffer_of(addresses)
        return self._places[buffers] + (addresses - self._bounds[buffers])

    def _buffer_of(self, addresses: Array | Sequence[int]) -> Array:
        return np.searchsorted(self._bounds, addresses, side="right") - 1

    def _buffers(self, addresses: Array | Sequence[int]) -> set[int]:
        return set(self._buffer_of(addresses).tolist())

    def _needed(
        self, steps: Sequence[Instruction | Call], wanted: set[int]
    ) -> list[tuple[Instruction | Call, set[int], set[int]]]:
        """The steps that lead to the wanted buffers, each with those that it reads and writes."""
        wanted, needed = set(wanted), []
        sources: Any
        for step in reversed(steps):
            if isinstance(step, Call):
                results, sources = (
                    [first_address(x.addresses) for x in cells if isinstance(x, Cells)]
                    for cells in (step.results, step.arguments)
                )
            else:
                results = [step.out]
                sources = step.indices if step.code == Code.GATHER else step.sources
            if wanted & (writes := self._buffers(results)):
                wanted |= (reads := self._buffers(sources))
                needed.append((step, reads, writes))
        return needed[::-1]

    def _line(self, step: Instruction) -> Array:
        line = np.zeros(7, dtype=np.int64)
        line[:2] = step.code, step.n
        line[2 : 3 + len(step.sources)] = self.moved([step.out, *step.sources])
        if step.indices is not None:
            indices = self.moved(step.indices) if step.code == Code.GATHER else step.indices
            key = indices.astype(np.uint32).tobytes()
            if key not in self._indices:
                self._indices[key] = self._n_indices
                self._n_indices += len(indices)
            line[6] = self._indices[key]
        return line

    def _call(self, step: Call) -> Call:
        arguments, results = (
            [Cells(self.moved(x.addresses)) if isinstance(x, Cells) else x for x in values]
            for values in (step.arguments, step.results)
        )
        return Call(step.function, arguments, results)
