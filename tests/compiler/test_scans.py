"""A scan and its adjoint, as scalar code and in the interpreter."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import QUIET, assert_normal
from oracle import assert_read, output_at, read_whole
from pymc.pytensorf import collect_default_updates

import pymc_chmc

pytestmark = pytest.mark.filterwarnings("ignore")
RNG = np.random.default_rng(0)
Y, CHOICES, MOVE = RNG.normal(size=30), RNG.integers(3, size=30), RNG.normal(size=(3, 3)) / 3


def scan(step, sequences=(), states=(), fixed=(), **options):
    sequences = [s if isinstance(s, dict) else pt.as_tensor(s) for s in sequences]
    fixed = [*fixed, *pm.modelcontext(None).free_RVs]  # or else the scan would draw them anew
    return pytensor.scan(
        lambda *given: step(*given[:-1]),
        sequences,
        list(states),
        fixed,
        return_updates=False,
        **options,
    )


def runge_kutta(x):
    def step(state, rates):
        def slope(s):
            return s * pt.stack([rates[0] - s[1], s[0] - rates[1]])

        return state + slope(state + slope(state) / 20) / 10

    return scan(step, [], [pt.exp(x[:2])], [pt.exp(x[2:4])], n_steps=30)[4::5]


def forward_algorithm(x):
    def step(seen, before, moves):
        return pt.logsumexp(before[:, None] + moves, axis=0) - (seen - x[9:]) ** 2

    return scan(step, [Y], [x[:3]], [pt.special.log_softmax(x[:9].reshape((3, 3)), axis=1)])[-1]


def kalman(x):
    def step(seen, mean, cov, move):
        total = cov[:2, :2] + pt.exp(x[0]) * np.eye(2)
        gain = pt.linalg.solve(total, cov[:2], assume_a="pos").T
        error = seen - mean[:2]
        term = error @ pt.linalg.inv(total) @ error + pt.log(pt.linalg.det(total))
        cov = move @ (cov - gain @ cov[:2]) @ move.T + pt.diag(pt.exp(x[1:4]))
        return move @ (mean + gain @ error), cov, term

    return scan(step, [Y.reshape(15, 2)], [x[4:7], pt.eye(3), None], [MOVE * (1 + x[7])])[2]


def learning(x):
    def step(choice, reward, worth):
        return worth[choice].inc(pt.sigmoid(x[0]) * (reward - worth[choice])), x[1:4][choice]

    worths, bonuses = scan(step, [CHOICES, Y], [pt.zeros(3), None])
    return worths * bonuses[:, None]


def nested(x):
    def outer(seen, level):
        return scan(lambda s: pt.tanh(s * x[1] + seen), [], [level], n_steps=3)[-1]

    return scan(outer, [Y], [x[0]])


def taps(x):
    def step(earlier, now, three_back, before):
        return x[3] * three_back + pt.tanh(before) * earlier + now

    sequence = {"input": pt.exp(x[5] * Y), "taps": [-1, 0]}
    return scan(step, [sequence], [{"initial": x[:3], "taps": [-3, -1]}])


SCANS = {
    "runge_kutta": runge_kutta,
    "forward_algorithm": forward_algorithm,
    "kalman": kalman,
    "learning": learning,
    "nested": nested,
    "taps": taps,
    "adstock": lambda x: scan(
        lambda spend, s: (spend + s * pt.sigmoid(x[0])) ** pt.sigmoid(x[1]),
        [np.fmax(-Y, 0)],
        [pt.zeros(())],
    ),
    "backwards": lambda x: scan(lambda y, s: s * x[:2] / 3 + y, [Y], [x[2:4]], go_backwards=True),
    "wide": lambda x: scan(lambda y, s: pt.sin(s + y * s.mean()), [Y], [pt.outer(x, x)])[-2:],
    "counter": lambda x: scan(
        lambda t, s: (t + 1, s / 2 + x[t % 12]), [], [np.int32(0), x[0]], n_steps=20
    )[1],
    "no state": lambda x: scan(
        lambda row: pt.cumsum(MOVE @ row) * row.sum(), [x.reshape((4, 3))], [None]
    ),
    "one step": lambda x: scan(lambda s: s * x[0], [], [x[1]], n_steps=1),
    "special": lambda x: scan(
        lambda y, s: pt.gammainc(pt.exp(x[0]), s + y**2), [Y], [pt.exp(x[1])]
    ),
}


def model_of(build):
    with pm.Model() as model:
        pm.Potential("term", pt.sin(build(pm.Normal("x", shape=12))).sum())
    return model


@pytest.mark.parametrize("name", SCANS)
def test_a_scan_in_both_kinds_of_code(name, monkeypatch):
    density, position = assert_read(model := model_of(SCANS[name])), np.cos(np.arange(12.0)) / 2
    expected = output_at(density, position)
    np.testing.assert_array_equal(
        output_at(pickle.loads(cloudpickle.dumps(density)), position), expected
    )
    monkeypatch.setattr("pymc_chmc.compiler.code.assembler.scalar_code", lambda *_: None)
    np.testing.assert_allclose(output_at(read_whole(model)[0], position), expected, 1e-9, 1e-11)


@pytest.mark.parametrize(("fewest_steps", "copies"), [(10**9, 4), (50, 10)], ids=["one", "forked"])
def test_memory_grows_with_steps_times_state(fewest_steps, copies, monkeypatch):
    monkeypatch.setattr("pymc_chmc.compiler.passes.forward._FEWEST_STEPS", fewest_steps)

    def table_bytes(steps, size):
        with pm.Model() as model:
            moves = pm.Normal("moves", shape=(size, size))
            states = scan(
                lambda s: pt.logsumexp(s[:, None] + moves, axis=0), [], [moves[0]], n_steps=steps
            )
            pm.Potential("term", states[-1].sum())
        return read_whole(model)[0].table.nbytes

    assert table_bytes(600, 40) - table_bytes(100, 40) < copies * 500 * 40 * 8


def test_an_autoregression_from_a_random_scan_needs_no_loop_and_gets_the_map():
    def series(rho, sigma, size):
        def step(before, rho, sigma):
            now = pm.Normal.dist(rho * before, sigma)
            return now, collect_default_updates([now])

        return pytensor.scan(step, [], [pt.zeros(())], [rho, sigma], n_steps=30)[0]

    with pm.Model() as model:
        pm.CustomDist("series", 0.5, pt.exp(pm.Normal("log_sigma")), dist=series)
    assert_read(model)
    idata = pymc_chmc.sample(tune=300, chains=2, random_seed=1, model=model, **QUIET)
    assert idata.sample_stats["follows_log_sigma"].all()
    assert_normal(idata.posterior["log_sigma"])
