"""Products with a user's `LinearOperator`, whose `matvec` may know only flat vectors."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pymc_chmc.native.jit import Floats


def block_product(operator: LinearOperator) -> Callable[[Floats], Floats]:
    """Return the function that multiplies columns by `operator`.

    It passes and returns copies, since an operator may write to its input or reuse its output.
    """

    def at_once(columns: Floats) -> Floats:
        return np.array(operator.matmat(columns.copy()), dtype=np.float64, order="C")

    def one_by_one(columns: Floats) -> Floats:
        product = np.empty(columns.shape)
        for index, column in enumerate(columns.T):
            product[:, index] = operator.matvec(column.copy())
        return product

    return at_once if _has_matmat(operator) else one_by_one


def _has_matmat(operator: LinearOperator) -> bool:
    """Without one, SciPy before 1.18 calls `matvec` with shape (D, 1), which breaks `d * x`."""
    given = getattr(operator, "_CustomLinearOperator__matmat_impl", True) is not None
    overridden = any(
        getattr(type(operator), name) is not getattr(LinearOperator, name)
        for name in ("matmat", "_matmat")
    )
    # Sums, products and multiples of operators keep their parts in `args`.
    parts = getattr(operator, "args", ())
    parts = parts if isinstance(parts, tuple) else ()
    return (
        given
        and overridden
        and all(_has_matmat(part) for part in parts if isinstance(part, LinearOperator))
    )
