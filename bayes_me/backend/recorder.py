"""Record array operations as instructions for the `machine`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_me._types import Array
from bayes_me.backend.machine import Code


@dataclass(frozen=True)
class Cells:
    """An array that changes between runs, given by the address of each element.

    Indexing, transposing and joining only rearrange addresses, so they cost nothing in a run.
    """

    addresses: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape


#: Cells, or numbers that are the same in every run.
Operand = Any


@dataclass(frozen=True)
class Call:
    """A step that the machine leaves to Python. Its cells are adjacent in memory."""

    function: Callable[..., Any]
    arguments: Sequence[Operand]
    results: Sequence[Cells]


class Recorder:
    """Hands out memory, and collects the steps in order."""

    def __init__(self) -> None:
        self.steps: list[tuple[int, ...] | Call] = []
        self.size = 0
        self.constants: list[tuple[int, Array]] = []
        self.indices: list[Array] = [np.empty(0, dtype=np.uint32)]
        self._n_indices = 0
        self._gathered: dict[bytes, int] = {}

    def allocate(self, shape: tuple[int, ...]) -> Cells:
        start, self.size = self.size, self.size + int(np.prod(shape))
        return Cells(np.arange(start, self.size).reshape(shape))

    def addresses(self, value: Operand) -> Array:
        """Where a value's elements are. Constants are given a place."""
        if isinstance(value, Cells):
            return value.addresses
        self.constants.append((self.size, np.asarray(value, dtype=float).ravel()))
        return self.allocate(np.shape(value)).addresses

    def adjacent(self, value: Operand, shape: tuple[int, ...] | None = None) -> int:
        """The address from which the value, broadcast to a shape, lies in order."""
        shape = np.shape(value) if shape is None else shape
        if not isinstance(value, Cells):
            return first_address(self.addresses(np.broadcast_to(value, shape)))
        wanted = np.broadcast_to(value.addresses, shape).ravel()
        if np.all(np.diff(wanted) == 1):
            return first_address(wanted)
        key = wanted.tobytes()
        if key not in self._gathered:
            self._gathered[key] = first_address(self._copy(wanted).addresses)
        return self._gathered[key]

    def apply(self, code: Code, *operands: Operand) -> Cells:
        """An elementwise instruction."""
        shape = np.broadcast_shapes(*map(np.shape, operands))
        sources = [self.adjacent(operand, shape) for operand in operands]
        result = self.allocate(shape)
        self._emit(code, result.addresses.size, first_address(result.addresses), *sources)
        return result

    def accumulate(self, code: Code, base: Operand, positions: Array, values: Operand) -> Cells:
        """A copy of ``base`` with ``values`` added, or maximised, at flat positions."""
        result = self._copy(self.addresses(base))
        source = self.adjacent(values, positions.shape)
        targets = self._store(first_address(result.addresses) + positions)
        self._emit(code, positions.size, 0, source, targets)
        return result

    def reduce(self, code: Code, value: Cells, axes: Sequence[int] | None) -> Cells:
        """``ADD_AT`` or ``MAXIMUM_AT`` over axes, which are kept with length one."""
        ndim = len(value.shape)
        axes = range(ndim) if axes is None else [axis % ndim for axis in axes]
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(value.shape))
        if code == Code.ADD_AT and np.prod(shape) == 1:
            source, result = self.adjacent(value), self.allocate(shape)
            self._emit(Code.SUM, value.addresses.size, first_address(result.addresses), source)
            return result
        empty = Cells(np.broadcast_to(self.addresses(0 if code == Code.ADD_AT else -np.inf), shape))
        positions = np.broadcast_to(np.arange(np.prod(shape)).reshape(shape), value.shape)
        return self.accumulate(code, empty, positions, value)

    def product(self, left: Operand, right: Operand) -> Cells:
        """A matrix product, arranged so that the machine's innermost loop is the longest."""
        (rows, inner), columns = np.shape(left), np.shape(right)[1]
        if rows > max(inner, columns):
            flipped = self.product(rearranged(right, np.transpose), rearranged(left, np.transpose))
            return Cells(flipped.addresses.T)
        code = Code.OUTER_PRODUCTS
        if inner > columns:
            code, right = Code.INNER_PRODUCTS, rearranged(right, np.transpose)
        sources = self.adjacent(left), self.adjacent(right), self._store([rows, inner, columns])
        result = self.allocate((rows, columns))
        self._emit(code, rows * columns, first_address(result.addresses), *sources)
        return result

    def call(
        self, function: Callable[..., Any], arguments: Sequence[Operand], examples: Sequence[Array]
    ) -> list[Cells]:
        """Leave a step to Python. Its results have the shapes of the examples."""
        in_order = [
            Cells(self.adjacent(x) + np.arange(x.addresses.size).reshape(x.shape))
            if isinstance(x, Cells)
            else x
            for x in arguments
        ]
        results = [self.allocate(np.shape(example)) for example in examples]
        self.steps.append(Call(function, in_order, results))
        return results

    def _copy(self, addresses: Array) -> Cells:
        result = self.allocate(addresses.shape)
        start, source = first_address(result.addresses), first_address(addresses)
        if np.all(addresses == source):
            self._emit(Code.FILL, addresses.size, start, source)
        else:
            self._emit(Code.GATHER, addresses.size, start, 0, self._store(addresses))
        return result

    def _store(self, indices: Any) -> int:
        self.indices.append(np.asarray(indices).astype(np.uint32).ravel())
        start, self._n_indices = self._n_indices, self._n_indices + self.indices[-1].size
        return start

    def _emit(self, code: Code, n: int, *addresses: int) -> None:
        if n:
            self.steps.append((code, n, *addresses, 0, 0, 0)[:6])


def first_address(addresses: Array) -> int:
    return int(addresses.flat[0]) if addresses.size else 0


def rearranged(value: Operand, move: Callable[[Array], Array]) -> Operand:
    """Apply a function that only moves elements."""
    return Cells(np.asarray(move(value.addresses))) if isinstance(value, Cells) else move(value)
