"""The check of a model takes whole arrays, and gets what PyTensor's own Python code gets."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.tensor.elemwise import Elemwise

from pymc_chmc.compiler.symbolic import reference, whole_arrays

EDGES = [-np.inf, -800, -40, -2.5, -0.3, -1e-12, 0, 1e-12, 0.7, 20, 40, 800, np.inf, np.nan]
OPS = {
    "add": pt.add,
    "mul": pt.mul,
    "cast": lambda x, *_: x.astype("float32"),
    "identity": lambda x, *_: pt.identity(x),
    "second": lambda x, y, _: pt.second(x, y),
    "clip": pt.clip,
    "softplus": lambda x, *_: pt.softplus(x),
    "log1mexp": lambda x, *_: pt.log1mexp(x),
    "trigamma": lambda x, *_: pt.tri_gamma(x),
}


def grid():
    """Three arrays that broadcast to every triple of edges, and their variables."""
    arrays = np.ix_(*[np.array(EDGES)] * 3)
    return [pt.tensor(shape=array.shape) for array in arrays], list(arrays)


@pytest.mark.parametrize("name", OPS)
def test_an_op_gives_pytensors_values_without_its_loop(name, monkeypatch):
    variables, arrays = grid()
    node = OPS[name](*variables).owner
    arguments = arrays[: len(node.inputs)]
    with reference.quietly_in_numpy():
        (expected,) = reference.perform(node.op, node, arguments)
    monkeypatch.delattr(Elemwise, "perform")
    (found,) = reference.node_outputs(node, arguments).values()
    np.testing.assert_allclose(found, expected, rtol=1e-15, strict=True)


def test_no_op_is_left_out():
    tested = {type(build(*grid()[0]).owner.op.scalar_op) for build in OPS.values()}
    assert tested == set(whole_arrays.FUNCTIONS)


def test_integers_keep_every_digit():
    node = pt.add(*pt.lvectors("abc")).owner
    (found,) = reference.node_outputs(node, [np.array([2**53 + 1])] * 3).values()
    assert found.tolist() == [3 * (2**53 + 1)]


@pytest.mark.parametrize("length", [1, 2])
def test_lengths_that_pytensor_refuses_are_refused(length):
    node = pt.mul(*pt.dvectors("ab")).owner
    with pytest.raises(reference.ShapeError, match=rf"\({length},\) from a and \(3,\) from b"):
        reference.node_outputs(node, [np.ones(length), np.ones(3)])
