"""The forward algorithm on probabilities equals the one that was written in logarithms."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from oracle import assert_read, output_at, read_whole

from pymc_chmc.compiler.passes import forward

pytestmark = pytest.mark.filterwarnings("ignore")
Y = np.random.default_rng(0).normal(size=60)
Y[[7, 40]] = 300, -300  # so that all states but one underflow
UPWARD = np.where(np.triu(np.ones((3, 3))), 0.0, -np.inf)


def moves(x):
    return x[:9].reshape((3, 3))


def seen(y, x):
    return -((y - x[9:] - 2 * np.arange(3)) ** 2)


def by_hand(y, a, x):
    peak = (scores := a + moves(x).T).max(axis=1)
    return pt.log(pt.exp(scores - peak[:, None]).sum(axis=1)) + peak + seen(y, x)


def two_states(y, a, x):
    each = [pt.logaddexp(a[0] + x[k], a[1] + x[2 + k]) for k in range(2)]
    return pt.stack(each) + seen(y, x)[:2]


def many_chains(y, a, x):
    return pt.logsumexp(a[:, :, None] + moves(x), axis=1) + seen(y * np.cos(np.c_[:50]), x)


def lse(scores):
    return pt.logsumexp(scores, axis=0)


FAST = {
    "usual": (3, lambda y, a, x: lse(a[:, None] + moves(x)) + seen(y, x)),
    "seen first": (3, lambda y, a, x: lse((a + seen(y, x))[:, None] + moves(x))),
    "seen inside": (3, lambda y, a, x: lse(a[:, None] + (moves(x) + seen(y, x)))),
    "moves that vary": (3, lambda y, a, x: lse(a[:, None] + moves(x) * pt.tanh(y)) + seen(y, x)),
    "by hand": (3, by_hand),
    "two states": (2, two_states),
    "many states": (12, lambda y, a, x: lse(a[:, None] + pt.outer(x, pt.sin(x))) - (y - x) ** 2),
    "many chains": ((50, 3), many_chains),
    "a state that cannot be": (3, lambda y, a, x: lse(a[:, None] + moves(x)) + UPWARD[1] + y),
    # These two take the branch in logarithms.
    "rare moves": (3, lambda y, a, x: lse(a[:, None] + moves(x) + 900 * np.eye(3)) + seen(y, x)),
    "no way back": (3, lambda y, a, x: lse(a[:, None] + moves(x) + UPWARD) + seen(y, x)),
}
AS_WRITTEN = {
    "best path": (3, lambda y, a, x: (a[:, None] + moves(x)).max(axis=0) + seen(y, x)),
    "normalised": (3, lambda y, a, x: lse(a[:, None] + moves(x)) + seen(y, x) - a.max()),
    "tempered": (3, lambda y, a, x: lse(a[:, None] / 2 + moves(x)) + seen(y, x)),
    "twice": (3, lambda y, a, x: lse(a[:, None] + moves(x)) + a * 1e-3),
    "negated": (3, lambda y, a, x: lse(moves(x) - a[:, None])),
    "neighbours": (3, lambda y, a, x: pt.logaddexp(a + x[0], pt.roll(a, 1) + x[1]) + seen(y, x)),
}


def model_of(shape, step):
    with pm.Model() as model:
        x = pm.Normal("x", shape=12)
        first = pt.sin(x[0] + np.arange(np.prod(shape)).reshape(shape))
        states = pytensor.scan(step, [pt.as_tensor(Y)], [first], [x], return_updates=False)
        pm.Potential("term", pt.maximum(states[[0, 7, 30, -1]], -1e6).sum() / 100)
    return model


@pytest.mark.parametrize("name", FAST | AS_WRITTEN)
def test_a_recursion(name, monkeypatch):
    model, position, found = model_of(*(FAST | AS_WRITTEN)[name]), np.cos(np.arange(12.0)), []
    states = forward._states
    monkeypatch.setattr(forward, "_states", lambda *given: found.append(1) or states(*given))
    fast = output_at(assert_read(model, tolerance=1e-4), position)
    assert bool(found) == (name in FAST)
    monkeypatch.setattr(forward, "_FEWEST_STEPS", 10**9)
    np.testing.assert_allclose(fast, output_at(read_whole(model)[0], position), 1e-8, 1e-8)


def test_other_states_and_outputs_of_the_scan_still_see_it():
    def step(y, a, total, x):
        new = lse(a[:, None] + moves(x)) + seen(pt.tanh(y), x)
        return new, total / 2 + pt.special.softmax(a)[0], new[0] - a[1]

    with pm.Model() as model:
        x = pm.Normal("x", shape=12)
        states = [x[:3], x[0], None]
        outputs = pytensor.scan(step, [pt.as_tensor(Y)], states, [x], return_updates=False)
        pm.Potential("term", sum(pt.sin(output).sum() for output in outputs))
    assert_read(model)
