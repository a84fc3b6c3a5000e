"""`sample_gaussian`: draws from a Gaussian, by products with its precision alone."""

import time
import warnings
from typing import Any

import numpy as np

from pymc_chmc.bridge import compat
from pymc_chmc.kernels.hmc.kinetic import KineticEnergy
from pymc_chmc.kernels.options import Options
from pymc_chmc.native.jit import Floats
from pymc_chmc.paper.gaussian.ensemble import Ensemble
from pymc_chmc.paper.gaussian.paths import Paths
from pymc_chmc.paper.gaussian.precision import Precision
from pymc_chmc.report.progress import Bars
from pymc_chmc.support import checks


def sample_gaussian(
    precision: Any,
    mean: Any = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    random_seed: Any = None,
    tune: int = 100,
    thin: int = 1,
    diagonal: Any = None,
    initvals: Any = None,
    coupling: float = 1.0,
    step_size: float | None = None,
    n_steps: int | tuple[int, int] | None = None,
    max_steps: int = 1024,
    refresh: float = 1.0,
    progressbar: bool = True,
) -> Any:
    """Sample `N(mean, precision⁻¹)` and return an ArviZ result with one variable, `x`.

    Parameters
    ----------
    precision
        A dense array, a SciPy sparse matrix or array, or a `LinearOperator`. It is only multiplied.
    draws, thin
        Each chain keeps `draws` draws, one from every `thin` transitions.
    diagonal
        The precision's diagonal. An operator's is otherwise estimated.
    initvals
        Where the chains start, of shape `(D,)` or `(chains, D)`.
    coupling, step_size, n_steps, max_steps, refresh
        As for `ChaoticHMC`. A pair `n_steps=(low, high)` draws the count anew for each transition.
    """
    draws, chains = checks.integer("draws", draws, 1), checks.integer("chains", chains, 1)
    tune, thin = checks.integer("tune", tune, 0), checks.integer("thin", thin, 1)
    fewest_steps, most_steps = _step_range(n_steps)
    options = Options(
        coupling=coupling,
        step_size=step_size,
        n_steps=most_steps,
        max_steps=max_steps,
        refresh=refresh,
    )
    bars = Bars([f"{chains} chains"], tune + draws * thin, checks.flag("progressbar", progressbar))
    rng = compat.get_random_generator(checks.generator("random_seed", random_seed))
    began = time.perf_counter()
    with bars:
        checked = Precision(precision, diagonal, rng)
        centre = _mean(mean, checked.size)
        values = _room_for_draws(chains, draws, checked.size)
        ensemble = Ensemble(checked, _start(initvals, centre, checked.scale, chains, rng), rng)
        paths, kinetic = Paths(checked, options, fewest_steps), KineticEnergy(options.coupling)
        for index in range(tune):
            # The velocity is cubic in the momentum, which a far start makes huge.
            arrived = 4 * index >= tune
            path = paths.choose(rng)
            stats = ensemble.transition(kinetic if arrived else KineticEnergy(0.0), path, 1.0)
            paths.tune(stats["acceptance_rate"].mean(), may_grow=arrived)
            bars.update(0, index + 1, path._asdict(), 0)
        ensemble.forget_momentum()
        if shortfall := paths.shortfall(tune + draws * thin):
            warnings.warn(shortfall, stacklevel=2)

        records: list[dict[str, Any]] = []
        divergences = 0
        try:
            for draw in range(draws):
                cost, diverging = 0, np.zeros(chains, bool)
                for index in range(thin):
                    path = paths.choose(rng)
                    stats = ensemble.transition(kinetic, path, options.refresh)
                    cost, diverging = cost + path.n_steps, diverging | stats["diverging"]
                    bars.update(0, tune + draw * thin + index + 1, path._asdict(), divergences)
                divergences += int(diverging.sum())
                np.add(ensemble.position.T, centre, out=values[:, draw])
                stats["step_size"] = np.full(chains, paths.step_size)
                records.append(stats | {"n_steps": np.full(chains, cost), "diverging": diverging})
        except KeyboardInterrupt:
            if not records:
                raise
    return _result(
        values, records, {"sampling_time": time.perf_counter() - began, "tuning_steps": tune}
    )


def _room_for_draws(chains: int, draws: int, size: int) -> Floats:
    """Refuse now what would otherwise exhaust the memory late in a long run."""
    needed = 8 * chains * draws * size
    if needed > checks.memory():
        raise MemoryError(
            f"chains={chains} and draws={draws} would take {needed / 1e9:.0f} GB at D = {size}, "
            "more than this machine has. Lower draws or chains; thin keeps the run as long."
        )
    return np.empty((chains, draws, size))


def _result(values: Floats, records: list[dict[str, Any]], attrs: dict[str, Any]) -> Any:
    stats = {name: np.stack([record[name] for record in records], axis=1) for name in records[0]}
    if stats["diverging"].any():
        warnings.warn(
            f"There were {stats['diverging'].sum()} divergences after tuning. Lower step_size, or "
            "leave it out and raise tune.",
            stacklevel=3,
        )
    posterior = compat.dataset({"x": values[:, : len(records)]}, attrs=attrs)
    return compat.result(
        {"posterior": posterior, "sample_stats": compat.dataset(stats, attrs=attrs)}
    )


def _step_range(n_steps: Any) -> tuple[int | None, int | None]:
    if n_steps is None:
        return None, None
    is_pair = isinstance(n_steps, tuple | list) and len(n_steps) == 2
    low, high = n_steps if is_pair else (n_steps, n_steps)
    low = checks.integer("n_steps", low, 1)
    return low, checks.integer("n_steps", high, low)


def _mean(mean: Any, size: int) -> Floats:
    array = checks.real_array("mean", 0.0 if mean is None else mean)
    return checks.finite_vector("mean", array if array.ndim else np.full(size, array), size)


def _start(
    initvals: Any, centre: Floats, scale: Floats, chains: int, rng: np.random.Generator
) -> Floats:
    if initvals is None:
        return scale[:, None] * rng.standard_normal((scale.size, chains))
    start = checks.real_array("initvals", initvals)
    if start.shape not in (centre.shape, (chains, centre.size)) or not np.isfinite(start).all():
        raise ValueError(
            f"initvals must be finite and of shape {centre.shape} or {(chains, centre.size)}, "
            f"got shape {start.shape}."
        )
    return np.array(np.broadcast_to(start - centre, (chains, centre.size)).T, order="C")
