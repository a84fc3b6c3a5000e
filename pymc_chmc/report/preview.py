"""The part of an account that is known before sampling. Nothing is compiled for it."""

from typing import Any

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.reader.terms import read_density
from pymc_chmc.compiler.symbolic.layout import Layout
from pymc_chmc.kernels.discrete.marginal import Marginal
from pymc_chmc.kernels.surrogate.choice import MOST_COORDINATES
from pymc_chmc.maps.scale_map.shared import ScaleMaps
from pymc_chmc.report.account import PYMC_STEPS, Account
from pymc_chmc.support.wording import listed
from pymc_chmc.target import coverage, recent
from pymc_chmc.target.joint import Joint, NotSummedError
from pymc_chmc.target.variables import continuous_variables


def preview(model: Any) -> Account:
    """Read a model."""
    variables, point = continuous_variables(model), compat.start_functions(model, None, 1)[0](0)
    account = Account(free=[variable.name for variable in model.free_RVs])
    discrete, maps = model.discrete_value_vars, None
    handled = {variable.name: PYMC_STEPS for variable in discrete}
    try:
        if discrete and all(map(compat.suits_us, model.free_RVs)):
            needs_gradient = Layout(variables, point).size > MOST_COORDINATES
            joint = Joint(model, model.value_vars, point, {}, needs_gradient=needs_gradient)
            marginal = Marginal.first(joint)
            account.terms, handled = joint.coverage, marginal.code.handled
            maps = ScaleMaps(model, variables, joint.layout, marginal.read())
    except NotSummedError as error:
        handled = {variable.name: f"{PYMC_STEPS}, since {error}" for variable in discrete}
    account.kernel["Discrete"] = [f"{name}: {how}" for name, how in handled.items()]
    if maps is None:
        layout, logp = Layout(variables, point), recent.log_density(model, is_refit=False)
        reading = read_density(logp, variables, layout, model.check_bounds)
        if reason := coverage.why_no_vector_code(variables, {}, rewrite=True):
            account.terms = coverage.of_all(model, reason)
        else:
            account.terms = coverage.by_term(model, variables, layout, reading)
        maps = ScaleMaps(model, variables, layout, reading)
    if scales := listed(maps.names, 6):
        account.kernel["Coordinates"] = [
            f"warm-up may whiten other variables given the scales {scales}"
        ]
    return account
