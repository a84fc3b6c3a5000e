"""The part of an account that is known before sampling. Nothing is compiled for it."""

from typing import Any

from pymc_chmc.host import compat
from pymc_chmc.model import coverage, recent
from pymc_chmc.model.density import continuous_variables
from pymc_chmc.model.discrete.density import DiscreteDensity
from pymc_chmc.model.discrete.joint import NotSummedError
from pymc_chmc.model.layout import Layout
from pymc_chmc.model.reading.terms import read_density
from pymc_chmc.model.scale_map import ScaleMaps
from pymc_chmc.running.account import PYMC_STEPS, Account


def preview(model: Any) -> Account:
    """Read a model."""
    variables, point = continuous_variables(model), compat.start_functions(model, None, 1)[0](0)
    account = Account(free=[variable.name for variable in model.free_RVs])
    discrete, maps = model.discrete_value_vars, None
    try:
        if discrete and all(map(compat.suits_us, model.free_RVs)):
            density = DiscreteDensity(model, model.value_vars, point, {})
            account.terms, account.discrete, maps = (
                density.coverage,
                density.handled,
                density.scale_maps,
            )
        else:
            account.discrete = {variable.name: PYMC_STEPS for variable in discrete}
    except NotSummedError as error:
        account.discrete = {variable.name: f"{PYMC_STEPS}, since {error}" for variable in discrete}
    if maps is None:
        layout, logp = Layout(variables, point), recent.log_density(model, is_refit=False)
        reading = read_density(logp, variables, layout, model.check_bounds)
        if reason := coverage.why_no_vector_code(variables, {}, rewrite=True):
            account.terms = coverage.of_all(model, reason)
        else:
            account.terms = coverage.by_term(model, variables, layout, reading)
        maps = ScaleMaps(model, variables, layout, reading)
    if maps.names:
        scales = coverage.listed(maps.names, 6)
        account.coordinates = [f"warm-up may whiten other variables given the scales {scales}"]
    return account
