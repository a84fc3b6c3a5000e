"""A table of choices keeps its values when its terms are joined."""

import numpy as np
import pytest
from scipy import special

from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions.formulas import select
from pymc_chmc.compiler.expressions.nodes import constant, gather, in_order, new_input
from pymc_chmc.kernels.discrete.sums.tabulating import _like_terms_joined


@pytest.mark.parametrize("chance", [0.0, 0.4, 1.0])
def test_a_power_of_zero_keeps_its_guard_without_a_select_for_each_row(chance):
    """This is how PyMC guards a binomial's misses, of which some choices leave none, or fewer."""
    misses, source = np.arange(-2.0, 30), new_input(2)
    log = gather(source, [0]).then("log")
    is_special = log.then("equal", -np.inf) * constant(1.0 * (misses <= 0))
    special_values = constant(np.where(misses == 0, 0, -np.inf))
    joined = _like_terms_joined(select(is_special, special_values, constant(misses) * log))
    assert not any(node.op == "select" and node.size > 1 for node in in_order(joined))

    program = Program(source, 1, joined)
    found = program.run(program.table, np.array([chance]))
    expected = np.where((misses < 0) & (chance == 0), -np.inf, special.xlogy(misses, chance))
    np.testing.assert_allclose(np.where(np.isnan(found), -np.inf, found), expected)
