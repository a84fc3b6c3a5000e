"""Each op that we read gives PyTensor's value and gradient, alone and in random graphs."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import hmc
from oracle import assert_read, output_at, read_whole
from pytensor.ifelse import ifelse
from pytensor.tensor.signal import convolve1d

from pymc_chmc.bridge.compat import PYMC_6
from pymc_chmc.compiler.machine.primitives import PRIMITIVES
from pymc_chmc.compiler.symbolic import reference

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("_no_c_compiler")]
TABLE = np.random.default_rng(0).normal(size=(12, 12))
CODES, GRID = np.array([3, 3, 0, 7, 11, 3, 5, 5, 1, 9, 0, 2]), np.linspace(-3, 3, 12)


def square(x, n=3):
    """A matrix that is well conditioned, and needs its rows swapped."""
    return pt.tanh(pt.tile(x, n * n)[: n * n]).reshape((n, n)) / n + 2 * np.roll(np.eye(n), 1, 0)


def positive_definite(matrix):
    return matrix @ matrix.mT


def stack(x, n=3):
    return pt.stack([square(x, n), square(x[::-1], n)])


def whole(x, limit=12):
    return pt.floor(limit * pt.sigmoid(3 * x)).astype("int64")


def share(x):
    return 0.1 + 0.8 * pt.sigmoid(x)


def positive(x):
    return 0.5 + pt.softplus(x)


def recursion(x):
    def step(a, two_back, before, by):
        return pt.tanh(a + before * by - two_back / 2)

    taps = {"initial": x[:2], "taps": [-2, -1]}
    return pytensor.scan(step, [x], [taps], [x[3]], return_updates=False)


# Each takes 12 reals.
OPS = {
    "exp": lambda x: pt.exp(x / 2) + pt.expm1(x / 3) + pt.exp2(x / 4),
    "log": lambda x: pt.log(positive(x)) + pt.log1p(share(x)) + pt.log1mexp(-positive(x)),
    "roots": lambda x: pt.sqrt(positive(x)) + positive(x) ** x[::-1] + abs(x),
    "circle": lambda x: pt.sin(x) * pt.cos(x) + pt.tan(share(x)) + pt.arctan(x),
    "arcs": lambda x: pt.arcsin(share(x)) - 2 * pt.arccos(share(x)) + pt.arctan2(x, x[::-1]),
    "hyperbola": lambda x: pt.sinh(x) / pt.cosh(x[::-1]) + pt.arcsinh(x) + pt.arctanh(share(x)),
    "arccosh": lambda x: pt.arccosh(1 + positive(x)),
    "errors": lambda x: pt.erf(x) + pt.erfc(2 * x) + pt.erfcx(positive(x)),
    "inverse errors": lambda x: pt.erfinv(share(x)) - pt.erfcinv(share(-x)),
    "gammas": lambda x: pt.gamma(positive(x)) + pt.gammaln(positive(x)) + pt.psi(positive(x)),
    "gammainc": lambda x: (
        pt.gammainc(positive(x), positive(x[::-1])) - pt.gammaincc(2.5, positive(x))
    ),
    "betainc": lambda x: pt.betainc(positive(x), positive(x[::-1]), share(x[CODES])),
    "quantiles": lambda x: pt.gammaincinv(2, share(x)) + pt.betaincinv(2, 3, share(x)),
    "owens_t": lambda x: pt.owens_t(x, x[::-1]),
    "bessel": lambda x: pt.i0(x) + pt.i1(x) + pt.ive(2, x) + pt.kve(1.5, positive(x)) + pt.jv(2, x),
    "steps": lambda x: x * (pt.round(3 * x) + pt.ceil(2 * x) + pt.trunc(4 * x) + pt.sign(x)),
    "modulo": lambda x: 3 * x % 0.7 + x % -positive(x[::-1]) + x * (5 * x // 0.9),
    "extremes": lambda x: pt.maximum(x, x[::-1]) + pt.clip(x, -0.2, share(x[CODES])) + x.max(),
    "cumprod": lambda x: pt.cumprod(1 + x.reshape((3, 4)) / 3, axis=1) + pt.cumprod(share(x))[-1],
    "cumsum": lambda x: pt.cumsum(x.reshape((3, 4)), axis=0) + pt.logsumexp(x),
    "sort": lambda x: pt.sort(x.reshape((4, 3)), axis=0).ravel() + x[pt.argsort(x)],
    "argmax": lambda x: x * pt.argmax(x) + x.reshape((3, 4)).argmin(axis=1).sum(),
    "interp": lambda x: pt.interp(x, GRID, x[::-1]),
    "convolve": lambda x: convolve1d(TABLE[:2], x[:3], "valid").sum() + convolve1d(x, x[:4])[:12],
    "einsum": lambda x: pt.einsum("bij,bjk->bik", stack(x), stack(-x)),
    "products": lambda x: TABLE[:3, :3] @ stack(x) + stack(x) @ TABLE[3:6, :3] + (TABLE @ x)[:3],
    "solve": lambda x: (
        pt.linalg.solve(square(x), x[:3]) + pt.linalg.solve(stack(x), x[:3], b_ndim=1)
    ),
    "large solves": lambda x: pt.linalg.solve(
        stack(x, 13), TABLE[0, CODES[:1].repeat(13)], b_ndim=1
    ),
    "positive solve": lambda x: pt.linalg.solve(
        positive_definite(stack(x)), square(x), assume_a="pos"
    ),
    "cholesky": lambda x: pt.linalg.cholesky(positive_definite(stack(x, 4)), lower=False),
    "large factors": lambda x: pt.linalg.cholesky(positive_definite(stack(x, 13)))[:, -1],
    "determinants": lambda x: (
        pt.linalg.det(stack(x)) + pt.linalg.det(square(x, 4)) + pt.linalg.slogdet(square(x))[1]
    ),
    "inverse": lambda x: pt.linalg.inv(stack(x)) + pt.linalg.inv(square(x)),
    "lyapunov": lambda x: pt.linalg.solve_discrete_lyapunov(square(x) / 4, square(-x)),
    "many diagonals": lambda x: pt.vectorize(lambda v: pt.diag(v), "(n)->(n,n)")(
        np.tile(TABLE[:, :2], (50, 1)) * x[:2]
    ).mean(axis=0),
    "eigh": lambda x: pt.linalg.eigh(positive_definite(square(x)) + np.diag([0, 3, 6]))[1] ** 2,
    "norm": lambda x: pt.linalg.norm(x.reshape((3, 4)), axis=0) + pt.linalg.norm(x, 1),
    "diagonals": lambda x: (
        pt.fill_diagonal(square(x, 4), x[5]) + pt.linalg.block_diag(square(x), x[None, :1])
    ),
    "kron": lambda x: pt.linalg.kron(square(x, 2), square(x)) + pt.diag(x[:6]),
    "live index": lambda x: x[whole(x)] + x.reshape((3, 4))[whole(x[0], 3), -1 - whole(x, 4)],
    "live row": lambda x: square(x)[:, whole(x[:2], 3)] + pt.as_tensor(TABLE)[whole(x[0]), :2],
    "live updates": lambda x: x[whole(x)].inc(x**2) + x[whole(x[1])].set(x[0]) + x[x < 0].set(0.5),
    "ifelse": lambda x: ifelse(x[0] > 0, x**2, pt.sin(x)),
    "scan": recursion,
}


def model_of(build):
    with pm.Model() as model:
        values = build(pm.Normal("x", TABLE[0])).ravel()
        pm.Potential("term", pt.sin(values + pt.arange(values.size)).sum())
    return model


@pytest.mark.parametrize("name", OPS)
def test_an_op(name):
    assert_read(model_of(OPS[name]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_random_graph(seed):
    rng = np.random.default_rng(seed)
    # Over the seeds, every op has a turn. PyTensor's Python code is slow on the large ones.
    names = [name for name in OPS if "large" not in name and (PYMC_6 or name != "norm")]
    chosen = [*names[seed::12], rng.choice(names)]

    def build(x):
        known = [x]
        for name in rng.permutation(chosen):
            a, b = (known[k] for k in rng.integers(len(known), size=2))
            mixed = [a + b, a * b[CODES], pt.switch(a > b[::-1], a, -b)][rng.integers(3)]
            made = OPS[name](pt.tanh(mixed + TABLE[len(known)])).ravel()
            known.append(pt.sin(pt.tile(made, 12)[:12]) + made.mean() / 9)
        return pt.stack(known)

    assert_read(model_of(build), by_pytensor=True)


def test_every_function_in_the_table_is_numpys():
    from test_functions import run

    x = np.random.default_rng(1).uniform(0.1, 0.9, (3, 20))
    for name, row in PRIMITIVES.items():
        if name not in ("softplus", "sigmoid", "select"):
            given = x[: row.arity] * (-1 if row.domain[1] == 0 else 1) + (row.domain[0] == 1)
            np.testing.assert_allclose(run(name, *given), row.numpy(*given), 1e-12, err_msg=name)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: x[CODES].min() + x[np.array([1, 1])].set(x[2:4]),
        lambda x: pm.logp(pm.StudentT.dist(1e9 * positive(x[0]), mu=x[1]), TABLE).sum(),
        lambda x: pm.logp(pm.NegativeBinomial.dist(positive(x), 5e9 * share(x[0])), CODES).sum(),
        lambda x: x.astype("float32") * np.float32(0.3),
    ],
)
def test_where_pytensor_rounds_or_breaks_ties_otherwise_the_code_is_still_ours(build):
    with pm.Model() as model:
        pm.Potential("term", build(pm.Normal("x", TABLE[0])).sum())
    assert read_whole(model)[0].is_vector_code


def test_the_logarithm_of_a_determinant_that_overflows():
    with pm.Model() as model:
        matrix = pm.Normal("x", 1e6) * np.roll(np.eye(80), 1, 0)
        pm.Potential("term", pt.linalg.slogdet(matrix)[1])
    found = output_at(read_whole(model)[0], np.array([1e6]))
    np.testing.assert_allclose(found, [80 / 1e6, 80 * np.log(1e6) - np.log(2 * np.pi) / 2])


def test_a_model_with_named_dims_gets_the_code_of_its_plain_twin():
    from pymc import dims

    group, y = np.arange(600) % 30, np.sin(np.arange(600))
    with pm.Model(coords={"group": range(30), "row": range(600)}) as named:
        effect = dims.Normal("effect", 0, dims.HalfNormal("scale"), dims="group")
        dims.Deterministic("gap", effect - effect.mean("group"))
        mean = effect[dims.Data("codes", group, dims="row")]
        dims.Normal("y", mean, 1, observed=dims.Data("seen", y, dims="row"))
    with pm.Model() as plain:
        pm.Normal("y", pm.Normal("effect", 0, pm.HalfNormal("scale"), shape=30)[group], observed=y)
    ours, twin = (read_whole(model)[0] for model in (named, plain))
    np.testing.assert_allclose(*(output_at(x, np.cos(np.arange(31.0))) for x in (ours, twin)))
    assert ours.cost() == pytest.approx(twin.cost(), rel=0.2)
    assert hmc(ours).stats == hmc(twin).stats == ["follows_scale"]


def test_deterministics_of_any_type():
    with pm.Model() as model:
        x = pm.Normal("x", TABLE[0])
        kinds = [x > 0, (x > 0).sum(), x.argmax(), whole(x) // 2, x.astype("float32"), x[:0]]
        kinds += [(99 * x).astype("int16"), (x > 0).astype("uint8") - np.uint8(1), x.astype(bool)]
        graphs = [pm.Deterministic(f"d{k}", kind) for k, kind in enumerate(kinds)]
    _, outputs, start = read_whole(model)
    found = outputs.variables(outputs(start[None]))
    expected = reference.evaluate(model.replace_rvs_by_values(graphs), {model.value_vars[0]: start})
    for graph, value in zip(graphs, expected, strict=True):
        np.testing.assert_array_equal(found[graph.name][0], value, strict=True)
