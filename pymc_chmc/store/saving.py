"""A chain as data that the codec can write."""

from typing import Any

import numpy as np

from pymc_chmc.native.jit import SOURCE_DIGEST
from pymc_chmc.run.job import Job, SeededChain
from pymc_chmc.store import migrations, survey
from pymc_chmc.store.schema import WARM_UP_CODEC

_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def can_be_saved(rng: np.random.Generator) -> bool:
    """Say whether the generator is one of NumPy's own."""
    return rng.bit_generator.state["bit_generator"] in _GENERATORS


def as_data(job: Job, seeded: SeededChain) -> dict[str, Any]:
    """Return the chain, with a survey of the posterior around it. Arrays are shared with it."""
    state, data = seeded.state, {"rng": seeded.rng.bit_generator.state, "draw": seeded.draw}
    seeded.survey = seeded.survey or (state and survey.near(job, state))
    data |= {"near": seeded.survey} if seeded.survey else {}
    if state and not state.is_warming_up:
        return data | {"state": state}
    data |= {"start": seeded.start, "earlier": seeded.earlier}
    return data | (
        {"release": SOURCE_DIGEST, "warm_up": WARM_UP_CODEC.dumps(state)} if state else {}
    )


def from_data(data: dict[str, Any]) -> SeededChain:
    """Return the chain. One in another release's warm-up is back at its start."""
    data = migrations.upgraded(data)
    name = data["rng"]["bit_generator"]
    rng = np.random.Generator(getattr(np.random, _GENERATORS[_GENERATORS.index(name)])())
    rng.bit_generator.state = data["rng"]
    is_ours = data.get("release") == SOURCE_DIGEST
    state = WARM_UP_CODEC.loads(data["warm_up"]) if is_ours else data.get("state")
    start = state.position.copy() if state and "start" not in data else data["start"]
    return SeededChain(rng, start, data.get("earlier"), state, data.get("near"))
