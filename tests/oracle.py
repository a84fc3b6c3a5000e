"""Hold our reading of a model to PyTensor's graph, run in NumPy."""

from unittest import mock

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.fallback.compiled_graph import CompiledGraph
from pymc_chmc.compiler.symbolic import reference
from pymc_chmc.target.density import Density
from pymc_chmc.target.outputs import Outputs, recorded_variables


def read_whole(model):
    """Return the density, the recorded values and a start. Nothing may be left to PyTensor."""
    point = compat.start_functions(model, None, 1)[0](0)
    recorded = recorded_variables(model, None, False)
    with mock.patch.object(
        CompiledGraph, "__init__", side_effect=pytest.fail.Exception("it compiles")
    ):
        density = Density(model, model.value_vars, point, {})
        outputs = Outputs(model, model.value_vars, {v.name: v for v in recorded}, point, {})
    return density, outputs, density.layout.flatten(point)


def output_at(density, position):
    found = np.empty(density.output_size)
    density(position, found)
    return found


def assert_read(model, by_pytensor=False, distance=0.3, tolerance=1e-6):
    """Compare the gradient with PyTensor's, or else with differences of the checked value."""
    density, _, start = read_whole(model)
    logp = compat.log_density(model, model.basic_RVs + model.potentials)
    slopes = (
        pytensor.grad(logp, model.value_vars, disconnected_inputs="ignore") if by_pytensor else []
    )
    graphs = [pt.as_tensor(x, allow_xtensor_conversion=True) for x in (logp, *slopes)]
    rng = np.random.default_rng(0)
    for _ in range(2):
        position = start + rng.uniform(-distance, distance, start.size)
        point, found = density.layout.unflatten(position), output_at(density, position)
        value, *gradients = reference.evaluate(graphs, {v: point[v.name] for v in model.value_vars})
        assert np.isfinite(value)
        assert found[-1] == pytest.approx(value, rel=1e-9, abs=1e-9)
        if by_pytensor:
            expected, ours = np.concatenate([np.ravel(x) for x in gradients]), found[:-1]
        else:
            ways = 1e-5 * rng.normal(size=(4, start.size)) / np.sqrt(start.size)
            values = [[output_at(density, position + s * way)[-1] for s in (1, -1)] for way in ways]
            expected, ours = np.subtract(*np.transpose(values)) / 2e-5, ways @ found[:-1] / 1e-5
        assert np.abs(ours - expected).max() < tolerance * (1 + np.abs(found[:-1]).max())
    return density
