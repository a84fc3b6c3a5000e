"""Turn the chains' arrays into what `pm.sample` returns."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_chmc.bridge import compat
from pymc_chmc.run.draws import Draws
from pymc_chmc.run.labels import SAMPLE_DIMS
from pymc_chmc.support.log import warn
from pymc_chmc.target import over_draws


def common_length(draws: Draws, stopped_by: BaseException | None) -> tuple[list[int], int]:
    """Of a run that was cut short, pick the chains and the length that keep the most draws."""
    job, lengths = draws.job, np.minimum(draws.lengths, draws.job.total)
    length = int(max(lengths, key=lambda n: ((n - job.first_kept) * (lengths >= n).sum(), -n)))
    chosen, is_lost = np.flatnonzero(lengths >= length).tolist(), isinstance(stopped_by, Exception)
    if length <= job.first_kept and length < job.total:
        if isinstance(stopped_by, Exception):
            raise stopped_by
        raise KeyboardInterrupt("Sampling was interrupted before it had a draw to keep.")
    if stopped_by is not None:
        cause = f"the executor failed with {stopped_by!r}" if is_lost else "it was interrupted"
        warn(
            f"The run is short, since {cause}. It has {max(0, length - job.tune)} draws in each of "
            f"{len(chosen)} chains of {len(lengths)}. Go on with resume=, or repeat a call that "
            "has a store."
        )
    return chosen, length


def data_groups(converter: Any) -> dict[str, Any]:
    """Return the observed and the constant data."""
    groups = {}
    for name in ("observed_data", "constant_data"):
        with dispensable(f"the {name} group"):
            if (data := getattr(converter, f"{name}_to_xarray")()) is not None:
                groups[name] = data
    return groups


def density_groups(posterior: Any, converter: Any, **how: Any) -> dict[str, Any]:
    """Return the log likelihood and the log prior, if they are wanted."""
    groups, model = {}, converter.model
    for group, terms in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        if (wanted := getattr(converter, group)) and posterior is not None:
            with dispensable(f"the {group} group"):
                named = {term.name: term for term in terms}
                chosen = [named[name] for name in (named if wanted is True else wanted)]
                arrays = over_draws.log_densities(model, chosen, posterior, **how) if chosen else {}
                coords = converter.coords | {dim: posterior[dim].values for dim in SAMPLE_DIMS}
                dims = {name: list(converter.dims.get(name, ())) for name in arrays}
                groups[group] = compat.dataset(
                    arrays, coords=coords, dims=dims, skip_event_dims=True
                )
    return groups


@contextlib.contextmanager
def dispensable(what: str, but: Any = ()) -> Iterator[None]:
    """Turn a failure or a Ctrl-C into a warning, because raising it would lose the draws."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, but):
            raise
        warn(f"The draws are returned without {what}: {error!r}")
