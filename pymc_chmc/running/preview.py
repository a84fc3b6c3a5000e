"""The part of an account that is known before sampling. Nothing is compiled for it."""

from typing import Any

from pymc_chmc.host import compat
from pymc_chmc.model import coverage, recent
from pymc_chmc.model.density import continuous_variables
from pymc_chmc.model.layout import Layout
from pymc_chmc.model.reading.terms import read_density
from pymc_chmc.model.scale_map import ScaleMaps
from pymc_chmc.running.account import Account


def preview(model: Any) -> Account:
    """Read a model."""
    variables, point = continuous_variables(model), compat.start_functions(model, None, 1)[0](0)
    layout, logp = Layout(variables, point), recent.log_density(model, is_refit=False)
    reading = read_density(logp, variables, layout, model.check_bounds)
    if reason := coverage.why_no_vector_code(variables, {}, rewrite=True):
        terms = coverage.of_all(model, reason)
    else:
        terms = coverage.by_term(model, variables, layout, reading)
    scales = ScaleMaps(model, variables, layout, reading).names
    offer = f"warm-up may whiten other variables given the scales {coverage.listed(scales, 6)}"
    free = [variable.name for variable in model.free_RVs]
    return Account(free=free, terms=terms, coordinates=[offer] * bool(scales))
