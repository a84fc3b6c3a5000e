"""One chain's held numbers, the density that follows them, and the moves that change them."""

import ctypes
from collections.abc import Sequence

import numpy as np

from pymc_chmc.kernels.discrete.bench import Bench, Move
from pymc_chmc.kernels.discrete.marginal import Marginal
from pymc_chmc.kernels.interface import Conditional, Context
from pymc_chmc.maps.system import MAP
from pymc_chmc.native import routines
from pymc_chmc.native.calls import C_VECTOR_FUNCTION, Stream
from pymc_chmc.native.evaluator import Evaluator, VectorFunction
from pymc_chmc.native.jit import Floats


class Holder:
    """The moves run inside HMC's compiled loop, or from Python if there is a black box."""

    def __init__(self, marginal: Marginal, moves: Sequence[Move], context: Context) -> None:
        self._marginal, self._code, self._limits = marginal, marginal.code, context.limits
        code, box = marginal.code, marginal.target.black_box
        self._source = np.zeros(code.rows.program.size if code.rows else code.size + code.count)
        self.held, self.least_passes = self._source[code.size :][: code.count], np.zeros(1)
        function: VectorFunction = marginal
        values = function
        if box:
            function = marginal.at(self.held, marginal.table, with_gradient=True)
            values = marginal.at(self.held, function.table, with_gradient=False)
        evaluator = Evaluator(function, context.limits)
        self._table, self._table_word = evaluator.table, evaluator.table_word
        self._kept = code.gradient.exposed(self._table)[0]
        self._home_table = code.home.table(code.origins) if code.home else self._table
        self.calls = 0  # of the black box, by a move
        self._last_call: tuple[bytes, Floats] | None = None
        self._error: BaseException | None = None
        bench, self._moves = self._bench(context) if moves else None, []
        for move in moves:
            routine, scratch = move.routine()
            self._moves.append(routines.Bound(routine, move, (bench, scratch), marginal.size))
        compiled = [(x.address, 0, x.table_address) for x in self._moves if not box]
        self.conditional = Conditional(evaluator, values, np.array(compiled, MAP), self.held)

    def _bench(self, context: Context) -> Bench:
        code, rows, source = self._code, self._marginal.rows, self._source
        factors, values = (np.zeros((2, each.output_size)) for each in (rows.factors, rows.program))
        calls = [
            (rows.factors, source, factors[1]),
            (rows.program, source, values[1]),
            (code.refresh, source[code.size :], self._kept),
        ]
        self._tables = [program.table for program, _, _ in calls]
        words = [
            [program.address, *(array.ctypes.data for array in (*arrays, own))]
            for (program, *arrays), own in zip(calls, self._tables, strict=True)
        ]
        callback = 0
        if self._marginal.target.black_box:
            self._callback = C_VECTOR_FUNCTION(self._fill_outputs)
            callback = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        words = [[callback, 0, 0, 0], *words, [*Stream.of(context.rng), 0, 0]]
        return Bench(
            np.array(words, np.uint64).view(np.int64),
            *(source, source[self._marginal.size : code.size], source[code.size + code.count :]),
            factors,
            values,
            rows.matrix.indptr.astype(np.int64),
            (code.size + code.count + rows.matrix.indices).astype(np.uint32),
            rows.matrix.data.astype(float),
            *(self.least_passes, code.size + rows.moving, code.origins[rows.moving]),
            np.array([self._table.ctypes.data, self._home_table.ctypes.data], np.int64),
            self._table_word,
        )

    def _fill_outputs(self, *_: int) -> int:
        """Compiled code calls this, and cannot pass an error on. So `move` raises it."""
        try:
            box, size, code = self._marginal.target.black_box, self._marginal.size, self._code
            assert box is not None
            taken = (whole := np.concatenate([self._source[:size], self.held]))[box.taken]
            is_possible = (code.lows <= self.held) & (self.held <= code.highs)
            if self._error is None and is_possible[box.taken - size].all():
                if self._last_call is None or taken.tobytes() != self._last_call[0]:
                    self._limits.check()
                    self.calls, self._last_call = self.calls + 1, (taken.tobytes(), box(whole))
                self._source[size : code.size] = self._last_call[1]
        except BaseException as error:
            self._error = error
        return 0

    def move(self, position: Floats) -> bool:
        """Make each move from Python, and say whether a held number changed."""
        self._last_call, position = None, position.copy()
        changes = sum(move(position) for move in self._moves)
        if (error := self._error) is not None:
            self._error = None
            raise error
        return bool(changes)

    def are_home(self, helds: Floats) -> np.ndarray:
        """Mark the rows whose windows are all at their origins, if there is code for that."""
        return (helds == self._code.origins).all(axis=1) & (self._code.home is not None)

    def hold(self, values: Floats) -> None:
        """Take the discrete variables' values."""
        self.held[:] = self._code.held(values)
        is_home = self.are_home(self.held[None])[0]
        self._table_word[0] = (self._home_table if is_home else self._table).ctypes.data
        if not is_home:
            self._code.refresh(self.held, self._kept)
