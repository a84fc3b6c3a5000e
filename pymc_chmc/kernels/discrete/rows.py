"""The programs that compute only those rows of a density which held numbers touch."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_chmc.compiler.code.inputs import program_of
from pymc_chmc.compiler.expressions.nodes import Ints, Node
from pymc_chmc.kernels.discrete.held import by_colour, end_to_end, first_products, held_rows
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.factors.owners import Owners
from pymc_chmc.target.joint import Joint

FARTHEST_JUMP = 1000.0  # in strides


class Rows:
    """`program` reads the position, the held numbers, and then `matrix @ factors`. It pickles.

    `of_element` says which rows each element touches. `moving` has the elements by colour.
    """

    def __init__(self, logp: Node, joint: Joint, moving: Ints) -> None:
        position, held = inputs = joint.expression.position, joint.expression.held
        size, box, through = joint.continuous_size, joint.black_box, {}
        if box and box.taken.size:  # each of its outputs reads every element that it takes
            is_output = sparse.csr_array(np.arange(position.size)[:, None] >= size)
            is_taken = np.isin(np.arange(held.size), box.taken - size)
            through[position] = is_output @ sparse.csr_array(is_taken[None])
        node, self.of_element = held_rows(logp, Owners(held, through), held.size - 1)
        order, self.colour_ends = by_colour(self.of_element[moving])
        self.moving, products = moving[order], first_products(node, held)
        self.factors = program_of(end_to_end([x.args[0] for x in products]), inputs)
        self.program = program_of(node, inputs, products)
        blocks = [sparse.csc_array(x.data) for x in products] or [sparse.csc_array((0, 0))]
        self.matrix = sparse.block_diag(blocks, "csc")

    @staticmethod
    def packed(matrix: sparse.csr_array) -> tuple[Ints, NDArray[np.uint32]]:
        """Return where each row of a matrix ends, and its columns, in the types of a move."""
        return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32)

    def at(self, source: Floats, tables: tuple[Ints, Ints]) -> Floats:
        """Return the rows, given a table of `factors` and one of `program`."""
        factors = self.factors.run(tables[0], source)[: self.matrix.shape[1]]
        return self.program.run(tables[1], np.r_[source, self.matrix @ factors])
