"""Both evaluators against PyTensor's own Python backend."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from bayes_me.backend.density import Interpreted
from bayes_me.backend.evaluate import directional, plain_function, stable_function
from bayes_me.backend.program import Program, simplified
from bayes_me.backend.space import Space
from bayes_me.backend.tape import Tape
from tests.helpers import central_difference

pytestmark = pytest.mark.usefixtures("python_backend")

PYTHON = Mode(linker="py", optimizer=None)
TALL = np.random.default_rng(0).normal(size=(9, 3))
INDEX = np.array([2, 0, 2, 1, 2])

GRAPHS = {
    "arithmetic": lambda x, v: (x - v) * x / (2 + v**2) - x**3 + abs(x) ** v + 1 / x,
    "functions": lambda x, v: pt.sin(x) * pt.cos(v) + pt.log1p(pt.exp(x)) + pt.sqrt(abs(v)),
    "logistic": lambda x, v: pt.sigmoid(x) * pt.expm1(v) + pt.log1mexp(-abs(x)) + pt.softplus(x),
    "special": lambda x, v: pt.gammaln(abs(x)) + pt.erf(v) + pt.tanh(x),
    "comparisons": lambda x, v: pt.switch((x > v) & ~(x >= 1) | (x < -1), x, v) * pt.neq(x, v),
    "extremes": lambda x, v: pt.maximum(x, v) - 2 * pt.minimum(x, 0) + pt.clip(v, -0.5, 0.5),
    "truncation": lambda x, v: (3 * x).astype("int64") * v + pt.sign(x) + pt.floor(v),
    "sums": lambda x, v: x.sum(axis=0) * v + x.sum() + x.mean(axis=1)[:, None] + x.prod(),
    "maxima": lambda x, v: x.max(axis=1, keepdims=True) * v + x.max() + x.min(axis=0),
    "all": lambda x, v: x * pt.all(x > -0.5, axis=0) + v * pt.any(v > 0),
    "softmax": lambda x, v: pt.special.softmax(x, axis=1) + pt.special.log_softmax(x * v, axis=0),
    "logsumexp": lambda x, v: pt.logsumexp(x + v, axis=1),
    "products": lambda x, v: pt.dot(pt.dot(TALL, x), v).sum() + pt.dot(x.T, x) + pt.dot(v, v),
    "wide product": lambda x, v: pt.dot(x.T * v[:, None], TALL.T),
    "indexing": lambda x, v: x[INDEX][:, ::-2] * v[INDEX, None] + x[1, -1] + x[INDEX, INDEX][0],
    "updates": lambda x, v: x[INDEX].inc(v)[1:, :2].set(v[:2] ** 2)[0, 1].inc(x[2, 2]),
    "joins": lambda x, v: (
        pt.concatenate([x.T, pt.stack([v, pt.ones_like(v)]).T], axis=1).ravel() ** 2
    ),
    "index that varies": lambda x, v: x[:, pt.argmax(v)] * v[0],
    "groups": lambda x, v: pt.zeros((2, 3))[pt.arange(v.shape[0]) % 2].inc(x.T * v[:, None]),
    "zeros and ones": lambda x, v: x * np.array([[0.0], [1.0], [2.0]]) / v.sum() - v[0] + 0 / v,
    "cumulative": lambda x, v: pt.cumsum(x * v, axis=1),
    "inverse": lambda x, v: pt.linalg.inv(x[:, :3] * v[:3] + 5 * np.eye(3)),
}


@pytest.mark.parametrize("width", [4, 70], ids=["short", "in lanes"])
@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients_equal_pytensors(name, width):
    x, v = inputs = pt.dmatrix("x"), pt.dvector("v")
    value = GRAPHS[name](x, v)
    outputs = [value, *pt.grad(pt.sin(value).sum(), inputs)]
    expected = pytensor.function(list(inputs), outputs, mode=PYTHON)
    rng = np.random.default_rng(1)
    numpy = stable_function(inputs, outputs)
    graph = (simplified if width == 4 else Program)(inputs, outputs)
    tape = Tape(graph, [rng.normal(size=(3, width)), rng.normal(size=width)])
    runners = tape.runner(), tape.runner(fused=True)
    for _ in range(3):
        point = rng.normal(size=(3, width)), rng.normal(size=width)
        flat = np.concatenate([np.ravel(y) for y in expected(*point)])
        np.testing.assert_allclose(
            np.concatenate([y.ravel() for y in numpy(*point)]), flat, 1e-9, 1e-12
        )
        for run in runners:
            np.testing.assert_allclose(run(np.r_[point[0].ravel(), point[1]]), flat, 1e-9, 1e-12)


def test_directional_derivative_equals_a_finite_difference():
    x, direction = pt.dvectors("x", "direction")
    output = pt.outer(pt.sin(x), x**2)
    function = stable_function([x, direction], [output, directional(output, x, direction)])
    point, along = np.array([0.3, -1.0]), np.array([2.0, 0.5])
    expected = central_difference(lambda p: function(p, along)[0], point) @ along
    np.testing.assert_allclose(function(point, along)[1], expected, rtol=1e-7)


def test_the_density_of_a_pymc_model_equals_pymcs():
    with pm.Model() as model:
        scale = pm.HalfStudentT("scale", nu=3, sigma=1)
        share = pm.Dirichlet("share", np.array([1.0, 2.0, 3.0]))
        bounded = pm.TruncatedNormal("bounded", 0.3, 1, lower=0, upper=2)
        shape = pm.Gamma("shape", 2, 1) + pm.Beta("b", 2, 3) + pm.LogNormal("l") + pm.Uniform("u")
        pm.StudentT("y", nu=shape, mu=TALL @ share + bounded, sigma=scale, observed=TALL[:, 0])
    density = Interpreted(Space(model))
    point = np.random.default_rng(0).normal(size=len(density.space.start))
    values = [point[0], point[1:3], *point[3:]]
    logp, gradient = pytensor.function(
        model.value_vars, [model.logp(), model.dlogp()], mode=PYTHON
    )(*values)
    ours = density.function(0)(point)
    np.testing.assert_allclose(np.r_[ours[0], ours[1]], np.r_[logp, gradient], rtol=1e-6)


SPECIAL = np.array([np.nan, -np.inf, -30, -2.5, -1, 0, 0.5, 1, 12, np.inf])
UNARY = """abs neg sign sqr sqrt reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tanh sigmoid
softplus erf erfc erfcx gammaln psi floor ceil round isnan isinf"""
BINARY = "add sub mul true_div pow maximum minimum lt le gt ge eq neq arctan2"


def both_evaluators(inputs, output, values):
    tape = Tape(Program(inputs, [output]), values).runner()
    return plain_function(inputs, [output])(*values)[0], tape(np.concatenate(values).astype(float))


#: PyTensor does not define these for the type.
UNDEFINED = {"float64": "", "int8": "round", "bool": "neg sub sign round floor ceil pow"}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        (name, dtype)
        for dtype, undefined in UNDEFINED.items()
        for name in f"{UNARY} {BINARY}".split()
        if name not in undefined.split()
    ],
)
def test_every_operation_equals_pytensors_at_awkward_values_and_types(name, dtype):
    values = {"float64": SPECIAL, "int8": np.int8([1, 2, 12, 80]), "bool": np.array([False, True])}
    # At minus infinity, PyTensor's own backends disagree on the sign of gammaln.
    chosen = values[dtype][(values[dtype] != -np.inf) | (name != "gammaln")]
    grid = [x.ravel() for x in np.meshgrid(*[chosen] * (1 + (name in BINARY.split())))]
    inputs = [pt.vector(dtype=dtype) for _ in grid]
    output = getattr(pt, name)(*inputs)
    # PyTensor's Python backend is itself in half precision here, unlike its compiled ones.
    exact = [x.astype("float64") for x in inputs] if output.dtype == "float32" else inputs
    with np.errstate(all="ignore"):
        expected = pytensor.function(inputs, getattr(pt, name)(*exact), mode=PYTHON)(*grid)
    for found in both_evaluators(inputs, output, grid):
        np.testing.assert_allclose(found, np.asarray(expected, dtype=float), rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize("width", [4, 70], ids=["short", "in lanes"])
def test_zero_times_infinity_is_undefined(width):
    x, point = pt.dvector(), np.resize([np.inf, 1, np.nan, 0], width)
    factors = np.array([[0.0], [1.0]])
    with np.errstate(all="ignore"):
        cases = [(factors * x, factors * point), (factors / x, factors / point)]
        cases.append((np.zeros(width) * x + 1, 0 * point + 1))
    for graph, expected in cases:
        for found in both_evaluators([x], graph, [point]):
            np.testing.assert_array_equal(np.ravel(found), expected.ravel())
