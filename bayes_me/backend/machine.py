"""A small machine that runs a list of array instructions on one flat memory, without the GIL."""

import math
from enum import IntEnum, auto

import numpy as np

from bayes_me._types import Array
from bayes_me.backend.kernel_op import jit


class Code(IntEnum):
    """What an instruction (code, n, out, a, b, c) does. ``out``, ``a``, ``b``, ``c`` are addresses.

    Most work elementwise on n adjacent numbers. Truth values are 0 and 1.
    """

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    SWITCH = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    MAXIMUM = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    LOG1P = auto()
    EXPM1 = auto()
    POWER = auto()
    SIN = auto()
    COS = auto()
    LOG_GAMMA = auto()
    FILL = auto()  # out[i] = a[0]
    SUM = auto()  # out[0] = sum of a[i]
    GATHER = auto()  # out[i] = memory[indices[b + i]]
    ADD_AT = auto()  # memory[indices[b + i]] += a[i]
    MAXIMUM_AT = auto()
    OUTER_PRODUCTS = auto()  # out = A B, whose shape (rows, inner, columns) is at indices[c]
    INNER_PRODUCTS = auto()  # out = A B', likewise


@jit
def run(program: Array, memory: Array, indices: Array) -> None:
    """Carry out the rows of ``program`` in order."""
    for line in range(len(program)):
        code, n = program[line, 0], program[line, 1]
        out, a = memory[program[line, 2] :], memory[program[line, 3] :]
        if code <= Code.MAXIMUM:
            _arithmetic(code, n, out, a, memory[program[line, 4] :], memory[program[line, 5] :])
        elif code <= Code.LOG_GAMMA:
            _function(code, n, out, a, memory[program[line, 4] :])
        elif code <= Code.MAXIMUM_AT:
            _movement(code, n, out, a, memory, indices[program[line, 4] :])
        else:
            _product(code, out, a, memory[program[line, 4] :], indices[program[line, 5] :])


@jit
def _arithmetic(code: int, n: int, out: Array, a: Array, b: Array, c: Array) -> None:
    if code == Code.ADD:
        for i in range(n):
            out[i] = a[i] + b[i]
    elif code == Code.SUBTRACT:
        for i in range(n):
            out[i] = a[i] - b[i]
    elif code == Code.MULTIPLY:
        for i in range(n):
            out[i] = a[i] * b[i]
    elif code == Code.DIVIDE:
        for i in range(n):
            out[i] = a[i] / b[i]
    elif code == Code.SWITCH:
        for i in range(n):
            out[i] = b[i] if a[i] != 0 else c[i]
    elif code == Code.LESS:
        for i in range(n):
            out[i] = a[i] < b[i]
    elif code == Code.LESS_EQUAL:
        for i in range(n):
            out[i] = a[i] <= b[i]
    elif code == Code.EQUAL:
        for i in range(n):
            out[i] = a[i] == b[i]
    else:
        for i in range(n):
            out[i] = np.maximum(a[i], b[i])


@jit
def _function(code: int, n: int, out: Array, a: Array, b: Array) -> None:
    for i in range(n):
        if code == Code.EXP:
            out[i] = math.exp(a[i])
        elif code == Code.LOG:
            out[i] = math.log(a[i])
        elif code == Code.SQRT:
            out[i] = math.sqrt(a[i])
        elif code == Code.LOG1P:
            out[i] = math.log1p(a[i])
        elif code == Code.EXPM1:
            out[i] = math.expm1(a[i])
        elif code == Code.POWER:
            out[i] = a[i] ** b[i]
        elif code == Code.SIN:
            out[i] = math.sin(a[i])
        elif code == Code.COS:
            out[i] = math.cos(a[i])
        else:
            out[i] = math.lgamma(a[i])


@jit
def _movement(code: int, n: int, out: Array, a: Array, memory: Array, at: Array) -> None:
    if code == Code.FILL:
        value = a[0]
        for i in range(n):
            out[i] = value
    elif code == Code.SUM:
        value = 0.0
        for i in range(n):
            value += a[i]
        out[0] = value
    elif code == Code.GATHER:
        for i in range(n):
            out[i] = memory[at[i]]
    elif code == Code.ADD_AT:
        for i in range(n):
            memory[at[i]] += a[i]
    else:
        for i in range(n):
            memory[at[i]] = np.maximum(memory[at[i]], a[i])


@jit
def _product(code: int, out: Array, a: Array, b: Array, shape: Array) -> None:
    rows, inner, columns = np.int64(shape[0]), np.int64(shape[1]), np.int64(shape[2])
    for i in range(rows):
        row, left = out[i * columns :], a[i * inner :]
        if code == Code.INNER_PRODUCTS:
            for j in range(columns):
                right, total = b[j * inner :], 0.0
                for k in range(inner):
                    total += left[k] * right[k]
                row[j] = total
        else:
            for j in range(columns):
                row[j] = 0.0
            for k in range(inner):
                right, factor = b[k * columns :], left[k]
                for j in range(columns):
                    row[j] += factor * right[j]
