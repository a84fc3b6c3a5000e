"""About how long some loops take on one core with AVX2, without looking at a clock."""

import math

from pymc_chmc.compiler.code.schedule import Step
from pymc_chmc.compiler.machine.interpreter import BLOCK
from pymc_chmc.compiler.machine.lanes import WIDTH
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES

# Outside this folder, all costs are in multiply-adds. The kernel and the maps reach this rate.
MULTIPLY_ADDS_A_NANOSECOND = 5.0
_TO_START = 3.0  # an instruction
_A_ROW = {
    Ops.GATHER: 0.4,
    Ops.SCATTER: 0.9,
    Ops.RUNNING_SUM: 1.0,
    Ops.PICK: 1.0,
    Ops.PLACE: 1.5,
    "sum_softplus": 0.4,
}
_A_ROW |= dict.fromkeys([Ops.SUM, "sum_mul", "sum_scale"], 0.15)
_MATRIX_ENTRY = 0.12
_FORTRAN_CALL, _FORTRAN_MULTIPLY_ADD = 150.0, 0.08


def nanoseconds(loops: list[list[Step]]) -> float:
    """Estimate one evaluation's time, apart from its scans."""
    return sum(_price(step) for loop in loops for step in loop if step.op != Ops.LOOP)


def _price(step: Step) -> float:
    if step.op in PRIMITIVES:
        each = PRIMITIVES[step.op].price
    elif step.op in (Ops.PRODUCT, Ops.TRANSPOSED_PRODUCT):
        each = _MATRIX_ENTRY * step.data.shape[1]
    elif step.op in _A_ROW:
        each = _A_ROW[step.op]
    else:
        depth = step.data[1] if step.op == Ops.MATMUL else step.data[0] / 2
        return _FORTRAN_CALL + step.rows * (1 + depth * _FORTRAN_MULTIPLY_ADD)
    rows = step.rows if each >= 15 else max(step.rows, WIDTH)  # a library takes one at a time
    return _TO_START * math.ceil(step.rows / BLOCK) + each * rows
