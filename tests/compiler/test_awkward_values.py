"""Random graphs on what breaks readers: every type, NaN, infinities, singular matrices, misfits.

What is read must have the value that PyTensor's Python code gives. The rest is left to PyTensor.
"""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracle import assert_read, output_at, read_whole
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import grad_clip, grad_scale
from pytensor.tensor.signal import convolve1d

import pymc_chmc
from pymc_chmc.bridge.compat import PYMC_6
from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions.nodes import filled
from pymc_chmc.compiler.reader.reader import Reader
from pymc_chmc.compiler.reader.tensors import Live
from pymc_chmc.compiler.reader.terms import as_inputs
from pymc_chmc.compiler.symbolic import reference
from pymc_chmc.compiler.symbolic.layout import Layout
from pymc_chmc.target.density import Density

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("_no_c_compiler")]
X = pt.tensor("x", shape=(12,))
INTEGERS = ("bool", "int8", "uint8", "int16", "int32", "uint32", "int64")
DTYPES = (*INTEGERS, "float32", "float64", "float64", "float64")
SPECIAL = np.array([np.nan, np.inf, -np.inf, 0.0])


def leaf(rng, dtype=None, special=True):
    """Twelve values that follow x, with ties. Halves make every type's arithmetic exact."""
    dtype = dtype or str(rng.choice(DTYPES))
    values = pt.round(pt.clip(4 * X[rng.permutation(12)], -9, 9))
    if dtype in INTEGERS:
        return (abs(values) if "u" in dtype else values).astype(dtype)
    is_special = X[rng.permutation(12)] > (rng.choice([0.7, 1.5, 9]) if special else 9)
    return pt.switch(is_special, rng.choice(SPECIAL, 12), values / 2).astype(dtype)


def plus_zero(a):
    """Rewrites, PyTensor's too, may change the sign of a real zero."""
    return a if a.dtype in INTEGERS else pt.switch(a, a, 0)


def grid(a):
    return a.reshape((3, 4))


def matrices(rng, n, batch):
    """Matrices that are well conditioned, unless a whole column or row is zero."""
    base = rng.uniform(-1, 1, (*batch, n, n)) / n + 2 * np.roll(np.eye(n), 1, 0)
    mask = (X[rng.integers(12, size=(*batch, n))] > -1.0) * (1 + X[0] ** 2)
    return base * (mask[..., None] if rng.random() < 0.5 else mask[..., None, :])


ONE = [
    *(pt.neg, abs, pt.sign, pt.floor, pt.ceil, pt.round, pt.trunc, pt.sqr, pt.isnan, pt.isinf),
    *(pt.invert, pt.exp, pt.log, pt.sqrt, pt.tanh, pt.sigmoid, pt.softplus, pt.log1p, pt.expm1),
    *(pt.sort, pt.argmax, pt.argmin, pt.max, pt.min, pt.sum, pt.prod, pt.any, pt.all, pt.mean),
    *(pt.cumsum, pt.cumprod, pt.diff, pt.special.softmax, pt.logsumexp),
    lambda a: pt.special.log_softmax(pt.minimum(a, 50)),  # PyTensor's versions differ at infinity
    lambda a: pt.argsort(a, kind="stable"),
    lambda a: pt.sort(grid(a), axis=0),
    lambda a: grid(a).argmax(axis=1),
    lambda a: grid(a).max(axis=0),
    lambda a: a.sum(dtype="int32", acc_dtype="int32") if a.dtype in INTEGERS[:4] else a.var(),
    lambda a: a.sum(dtype="int64"),
    lambda a: pt.tril(grid(a)),
    lambda a: pt.repeat(a, 2),
    *(
        lambda a, dtype=dtype: pt.clip(pt.switch(pt.isnan(a), 1, a), 0, 9).astype(dtype)
        for dtype in DTYPES
    ),
    lambda a: a.astype("bool"),
]
TWO = [
    *(pt.add, pt.sub, pt.mul, pt.mod, pt.maximum, pt.minimum),
    *(
        lambda a, b, op=op: op(plus_zero(a), plus_zero(b))
        for op in (pt.true_div, pt.int_div, pt.arctan2)
    ),
    *(pt.lt, pt.le, pt.gt, pt.ge, pt.eq, pt.neq, pt.and_, pt.or_, pt.xor, pt.dot, pt.outer),
    lambda a, b: pt.switch(a, b, b[::-1]),
    lambda a, b: pt.clip(a, b, b[::-1]),
    lambda a, b: pt.concatenate([a, b]),
    lambda a, b: pt.stack([a[0], b[1]]),
    lambda a, b: grid(a) @ grid(b).T,
    lambda a, b: pt.searchsorted(pt.sort(a), b),
    lambda a, b: pt.searchsorted(pt.sort(a), b, side="right"),
    lambda a, b: convolve1d(a, b[:3], "valid"),
    lambda a, b: a**2 * b,
]
# The second value is finite and not negative, since C leaves other casts to integers undefined.
ASSIGNMENTS = [
    lambda a, b: a[3].set(b[0]),
    lambda a, b: a[2:7].set(b[:5]),
    lambda a, b: a[np.array([5, 1])].set(b[:2]),
    lambda a, b: a[np.array([5, 1, 5])].inc(b[:3]),
    lambda a, b: a[4:6].inc(b[:2]),
    lambda a, b: a[pt.argmax(X)].set(b[0]),
    lambda a, b: a[X > 0].set(b[0]),
    lambda a, b: pt.fill_diagonal(grid(a), b[0]),
    lambda a, b: pt.vectorize(lambda v, w: v[1].set(w), "(n),()->(n)")(grid(a), b[:3]),
]
OF_MATRICES = [
    pt.linalg.det,
    lambda m: pt.stack(pt.linalg.slogdet(m)),
    lambda m: pt.linalg.eigh(m @ m.mT)[0],
    lambda m: pt.linalg.eigh(m @ m.mT + np.diag(9.0 * np.arange(m.type.shape[-1])))[1],
]


def random_graph(rng):
    """Return an op on random leaves, or on another op's result."""
    kind, a, b = rng.random(), leaf(rng), leaf(rng)
    if rng.random() < 0.3:
        a = rng.choice(TWO[:3])(a, leaf(rng)) if a.dtype != "bool" else ~a
    if rng.random() < 0.2:
        b = pt.constant(reference.evaluate([b], {X: rng.normal(size=12)})[0])
    if kind < 0.4:
        return rng.choice(ONE)(a)
    if kind < 0.75:
        return rng.choice(TWO)(*rng.permutation(np.array([a, b, None], object)[:2]))
    if kind < 0.92:
        return rng.choice(ASSIGNMENTS)(a, abs(leaf(rng, special=False)))
    batch = [(), (3,), (2, 2)][rng.integers(3)]
    return rng.choice(OF_MATRICES)(matrices(rng, int(rng.choice([1, 2, 3, 8])), batch))


def disagreement(graph, rng):
    """Return None if the graph is left to PyTensor, and else the values that differ."""
    position, inputs = as_inputs([X], Layout([X], {"x": np.zeros(12)}))
    (value,) = Reader(check_bounds=True).read([graph], inputs)
    if not isinstance(value, Live):
        return None
    program, wrong = Program(position, 12, filled(value.node, max(value.size, 2))), []
    for point in rng.normal(size=(6, 12)):
        if (expected := reference.evaluate([graph], {X: point})[0]) is not None:
            found = program.run(program.table, point)[: value.size].reshape(value.shape)
            tolerance = {"float64": 1e-6, "float32": 1e-4, "float16": 1e-2}.get(graph.dtype, 0)
            if not np.allclose(
                found,
                np.asarray(expected).astype(graph.dtype),
                tolerance,
                tolerance,
                equal_nan=True,
            ):
                wrong.append((found, expected))
    return wrong


@pytest.mark.parametrize("seed", range(8))
def test_random_graphs(seed):
    read = 0
    for number in range(60):
        rng = np.random.default_rng([seed, number])
        try:
            graph = pt.as_tensor(random_graph(rng))
        except (TypeError, AssertionError):  # PyTensor has no such op for these types or shapes
            continue
        wrong = disagreement(graph, rng)
        assert not wrong, (number, graph.owner.op, [x.dtype for x in graph.owner.inputs], wrong[0])
        read += wrong is not None
    assert read > 30


MISFITS = [
    lambda a, data: data(20, 3) @ a[:4],
    lambda a, data: a[:2] @ data(3, 5),
    lambda a, data: pt.tile(a, (2, 1, 1)) @ data(2, 11, 3),
    lambda a, data: a + data(11),
    lambda a, data: a * data(1),  # PyTensor stretches no axis whose length it does not know
    lambda a, data: (a[:4] * data(20, 3)).sum(axis=1),
    lambda a, data: a[:5].set(data(4)),
    lambda a, data: a.reshape(data(5, 2).shape).cumsum(axis=1),
    lambda a, data: pt.concatenate([grid(a), data(2, 3)]),
    lambda a, data: pt.specify_shape(a[0] * data(3), 4),
    lambda a, data: pt.broadcast_to(a[0] * data(3), (2, 4)),
    lambda a, data: pt.linalg.solve(np.eye(3) + a[0] ** 2, data(4)),
    lambda a, data: pt.linalg.solve_triangular(np.eye(3) + a[0] ** 2, data(2), lower=True),
    lambda a, data: pt.linalg.cholesky(a[0] ** 2 + data(3, 4)),
    lambda a, data: pt.linalg.det(a[0] + data(3, 4)),
    lambda a, data: pm.logp(pm.MvNormal.dist(a[:3], np.eye(3)), data(5, 4)),
]


@pytest.mark.parametrize("use", ["density", "recorded", "discrete"])
@pytest.mark.parametrize("misfit", range(len(MISFITS)))
def test_shapes_that_pytensor_refuses_are_refused(misfit, use):
    with pm.Model():
        value = MISFITS[misfit](pm.Normal("a", shape=12), lambda *n: pm.Data("given", np.ones(n)))
        if use == "recorded":
            pm.Deterministic("value", value)
        else:
            shift = pm.Bernoulli("z", 0.5) if use == "discrete" else 0
            pm.Potential("term", pt.sin(value + shift).sum())
        with pytest.raises(ValueError, match=r"Shapes in the model do not fit: .* is given \("):
            pymc_chmc.sample(5, tune=5, chains=1, quiet=True)


@pytest.mark.parametrize(
    "factor",
    [
        lambda s: (1 - s[0]) * np.eye(4) + s[0],
        lambda s: s[0] * np.eye(4),
        lambda s: s[0] * np.eye(4) + pt.outer(s[1:], s[1:]),
        lambda s: pt.outer(s[1:], s[1:]),
    ],
)
def test_repeated_eigenvalues_have_a_gradient(factor):
    rng = np.random.default_rng(0)
    times = np.exp(-0.5 * np.subtract.outer(np.arange(5.0), np.arange(5.0)) ** 2)
    with pm.Model() as model:
        covs = [factor(pm.Uniform("s", shape=5)), times]
        pm.KroneckerNormal("y", np.zeros(20), covs=covs, sigma=0.3, observed=rng.normal(size=20))
    assert_read(model)


def doubled(x):
    given = pt.dscalar()
    with warnings.catch_warnings(action="ignore"):
        return OpFromGraph([given], [given], lop_overrides=lambda i, o, g: [2 * g[0]])(x)


@pytest.mark.parametrize(
    ("op", "slope"),
    [
        (doubled, 6.0),
        (lambda x: pt.vectorize(doubled, "()->()")(x[None])[0], 6.0),
        # PyMC 5 drops these two before it differentiates.
        (lambda x: grad_scale(x, 0.5), 1.5 if PYMC_6 else 3.0),
        (lambda x: grad_clip(x, -1.0, 1.0), 1.0 if PYMC_6 else 3.0),
    ],
)
def test_an_ops_own_gradient_is_honoured(op, slope):
    with pm.Model() as model:
        pm.Potential("term", 3 * op(pm.Flat("x")))
    density = Density(model, model.value_vars, model.initial_point(), {})
    np.testing.assert_allclose(output_at(density, np.array([0.7])), [slope, 2.1])


@pytest.mark.parametrize("logit", [-700.0, -40.0, 40.0, 700.0])
def test_a_share_has_no_wall_where_it_rounds_to_zero_or_one(logit):
    with pm.Model() as model:
        pm.Beta("share", 0.02, 0.01)
    density = Density(model, model.value_vars, model.initial_point(), {})
    slope, logp = output_at(density, np.array([logit]))
    assert slope == pytest.approx(0.02 if logit < 0 else -0.01)
    assert logp - slope * logit == pytest.approx(np.log(0.02 * 0.01 / 0.03), abs=1e-3)


def test_a_deterministic_that_only_broadcasts_is_read():
    with pm.Model() as model:
        pm.Deterministic("mean", pt.zeros(12) + pm.Normal("level"))
    outputs = read_whole(model)[1]
    assert (outputs.variables(outputs(np.array([[0.5]])))["mean"] == np.full((1, 12), 0.5)).all()


def test_eigenvectors_whose_signs_matter_are_left_to_pytensor():
    with pm.Model() as model:
        vectors = pt.linalg.eigh(pt.diag(pm.Normal("a", [1, 2, 3])) + 0.5)[1]
        pm.Potential("squares", (vectors[0] ** 2 * np.arange(3)).sum())
        pm.Potential("one", vectors[0, 2])
        pm.Potential("two", vectors[0, 1] * vectors[1, 2])
    sections = pymc_chmc.explain(model).sections
    assert sections["Vector code"] == ["a, squares"]
    assert sections["PyTensor's code"][0].startswith("one, two: the Op Eigh")
