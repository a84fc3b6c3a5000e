"""Give each node of a graph its value as a function of the scales and the latent variables."""

import functools
import math
from typing import Any

import numpy as np
from scipy import sparse

from pymc_chmc.expressions.scale_map.affine import CONSTANT, Affine
from pymc_chmc.expressions.scale_map.formulas import Call, call
from pymc_chmc.expressions.scale_map.scalars import NoStructureError, Recorder, Scalars
from pymc_chmc.expressions.scale_map.structure import Structure
from pymc_chmc.host.compat import PACKED_CHOLESKY_SUFFIX
from pymc_chmc.model.structure import elementwise, links
from pymc_chmc.model.structure.algebra import Algebra, Value, shaped, transposed
from pymc_chmc.model.structure.graph import MOVES, Graph, is_elementwise, name_of
from pymc_chmc.model.structure.links import Links, numbered
from pymc_chmc.model.structure.scales import Roles

# A sum of so many variables becomes one itself. Each costs two more solves, so few may.
_LONG_SUM, _MOST_SUMS = 16, 6
Parts = list[tuple[Any, Links]]


class Reader:
    """Evaluates nodes on demand. `structure` gains the sums that it meets."""

    def __init__(self, graph: Graph, roles: Roles) -> None:
        self.graph, self._latents = graph, set(graph.variables) - set(roles.scales)
        ends = np.cumsum([graph.sizes[variable] for variable in graph.variables])
        places = {
            variable: end - graph.sizes[variable] + numbered(graph.shape(variable))
            for variable, end in zip(graph.variables, ends, strict=True)
        }
        scales = np.concatenate([places[variable].ravel() for variable in roles.scales])
        self.recorder = Recorder(scales.size)
        self.structure = Structure(int(ends[-1]), scales, self.recorder)
        self.algebra = Algebra(self.recorder)
        self._values: dict[Any, Value] = {}
        self._moduli: dict[Call, tuple[Affine, float]] = {}  # which are `|affine| ** power`
        for variable, place in places.items():
            if variable in roles.scales:
                if variable.name.endswith(PACKED_CHOLESKY_SUFFIX):
                    self.structure.factors += list(place.reshape(-1, place.shape[-1]))
                slots = np.asarray(1 + np.searchsorted(scales, place))
                self._values[variable] = Scalars(np.ones(place.shape), slots)
            else:
                self._values[variable] = self._latent(np.asarray(place), roles.walks.get(variable))

    def _latent(self, place: Any, axis: int | None) -> Affine:
        rows, structure = np.arange(place.size), self.structure
        value = Affine(place.shape, rows, place.ravel(), 0 * rows, np.ones(rows.size))
        if axis is None:
            return value
        lines = np.moveaxis(place, axis, 0)
        later, earlier = lines[1:].ravel(), lines[:-1].ravel()
        structure.later = np.append(structure.later, later).astype("u4")
        structure.earlier = np.append(structure.earlier, earlier).astype("u4")
        rows = later - place.min()
        return value.plus(Affine(place.shape, rows, earlier, 0 * rows, -np.ones(rows.size)))

    def is_latent(self, variable: Any) -> bool:
        """Say whether a node depends on a latent variable."""
        return not self._latents.isdisjoint(self.graph.unknowns(variable))

    def value(self, variable: Any) -> Value:
        """Return a node's value."""
        if variable not in self._values:
            self._values[variable] = self._read(variable)
        return self._values[variable]

    def scalars(self, variable: Any) -> Scalars:
        """Return the value of a node that depends on no latent variable."""
        value = self.value(variable)
        assert isinstance(value, Scalars)
        return value

    def _read(self, made: Any) -> Value:
        graph, name = self.graph, name_of(made)
        is_step = name == "Sign" or not made.dtype.startswith("float")
        if not graph.unknowns(made) or (is_step and not self.is_latent(made)):
            return Scalars.of(graph.values[made])
        if (passed := graph.passes_on(made)) is not None:
            return self.algebra.spread(self.value(passed), graph.shape(made))
        if name == "CumSum" and isinstance(value := self.value(made.owner.inputs[0]), Affine):
            return value.cumulative((made.owner.op.axis or 0) % len(value.shape))
        if (parts := self.parts(made)) is not None:
            return self._linear(made, parts)
        if is_elementwise(made):
            return self._nonlinear(made)
        if name == "Cholesky" and not self.is_latent(made):
            factor = self.algebra.cholesky(self.scalars(made.owner.inputs[0]))
            return factor if _core(made).lower else transposed(factor)
        if name == "Prod" and not self.is_latent(made):
            factors = self.scalars(made.owner.inputs[0])
            return self.algebra.product(factors, links.summed(factors.shape, made.owner.op.axis))
        if name == "Dot":
            left, right, total = self.factors(made)
            product = call(np.multiply, *map(self.algebra.formula, (left, right)))
            return self.algebra.follow(shaped(product, left.shape), total)
        raise NoStructureError(f"an unknown passes through {name}")

    def parts(self, made: Any) -> Parts | None:
        """Return the links from its inputs if a node is linear in them, given the scales."""
        graph, name, inputs = self.graph, name_of(made), made.owner.inputs
        if name in MOVES:
            return links.moves(graph, made)
        if name == "Sum":
            return [(inputs[0], links.summed(graph.shape(inputs[0]), made.owner.op.axis))]
        if name == "CumSum":
            return [(inputs[0], links.running_sum(graph.shape(made), made.owner.op.axis or 0))]
        if name in ("Dot", "SolveTriangular"):
            return self._matrix_parts(made)
        if (terms := self.addends(made)) is None:
            return None
        return [(v, links.broadcast(graph.shape(v), graph.shape(made), by)) for v, by in terms]

    def addends(self, made: Any) -> list[tuple[Any, Scalars | None]] | None:
        """Return the inputs, with their factors, of which an elementwise node is the sum."""
        name, inputs, minus = name_of(made), made.owner.inputs, Scalars.of(-1.0)
        if (passed := self.graph.passes_on(made)) is not None:
            return [(passed, None)]
        if name == "Add":
            return [(given, None) for given in inputs]
        if name in ("Sub", "Neg"):
            return [*((given, None) for given in inputs[:-1]), (inputs[-1], minus)]
        if name == "Switch" and not self.is_latent(inputs[0]):
            chosen = np.asarray(self.graph.values[inputs[0]], bool)
            branches = zip(inputs[1:], (chosen, ~chosen), strict=True)
            return [(given, Scalars.of(mask)) for given, mask in branches if mask.any()]
        if name == "TrueDiv" and not self.is_latent(inputs[1]):
            return [(inputs[0], self.recorder.power(self.scalars(inputs[1]), -1.0))]
        if name == "Mul" and sum(map(self.is_latent, inputs)) <= 1:
            *factors, operand = sorted(inputs, key=self.is_latent)
            return [(operand, functools.reduce(self.recorder.multiply, map(self.scalars, factors)))]
        return None

    def _stacks(self, made: Any) -> tuple[Any, Any, Any]:
        """Return the numbers of a matrix product's operands and result, as stacks of matrices."""
        left, right = (numbered(self.graph.shape(given)) for given in made.owner.inputs)
        left = left[None] if left.ndim == 1 else left
        is_vector = right.ndim == 1 or getattr(_core(made), "b_ndim", 2) == 1
        right = right[..., None] if is_vector else right
        batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        return left, right, numbered((*batch, left.shape[-2], right.shape[-1]))

    def _matrix_parts(self, made: Any) -> Parts | None:
        (a, b), shape = made.owner.inputs, self.graph.shape(made)
        solves = name_of(made) == "SolveTriangular"
        if self.is_latent(a) and (solves or self.is_latent(b)):
            return None
        left, right, results = self._stacks(made)
        flipped = self.is_latent(a)
        given, numbers = (b, right.mT) if flipped else (a, left)
        matrix = self.graph.values[given]
        if sparse.issparse(matrix) and not self.graph.unknowns(given):
            matrix = matrix.T if flipped else matrix
        else:
            matrix = self.scalars(given).take(numbers)
        if solves:
            flip = (lambda m: m) if _core(made).lower else transposed
            matrix = flip(self.algebra.inverse_of_lower(flip(matrix)))
        if flipped:
            return [(a, Links(shape, *links.multiplied(matrix, left.mT, results.mT)))]
        return [(b, Links(shape, *links.multiplied(matrix, right, results)))]

    def factors(self, made: Any) -> tuple[Value, Value, Links]:
        """Return a matrix product as two flat arrays to multiply, and the links that sum them."""
        left, right, results = self._stacks(made)
        numbers = np.broadcast_arrays(
            left[..., None], right[..., None, :, :], results[..., None, :]
        )
        links.afford(numbers[0].size)
        every = np.arange(numbers[0].size)
        a, b = (
            self.algebra.follow(self.value(given), Links(every.shape, every, source.ravel()))
            for given, source in zip(made.owner.inputs, numbers, strict=False)
        )
        return a, b, Links(self.graph.shape(made), numbers[2].ravel(), every)

    def _linear(self, made: Any, parts: Parts) -> Value:
        algebra, shape = self.algebra, self.graph.shape(made)
        terms = self.addends(made) if is_elementwise(made) else None
        values = [self.value(given) for given, _ in parts]
        if terms is not None and any(isinstance(value, Call) for value in values):
            return shaped(self._sum_of(terms), shape)
        moved = [
            algebra.follow(value, path) for value, (_, path) in zip(values, parts, strict=True)
        ]
        total = functools.reduce(algebra.add, moved) if moved else Scalars.of(np.zeros(shape))
        if isinstance(total, Affine) and name_of(made) == "Sum":
            return self._with_sums(total)
        if isinstance(total, Affine) and terms is not None:
            varying = [given for given in made.owner.inputs if self.graph.unknowns(given)]
            if len(varying) == 1:
                algebra.spelled[total] = self._sum_of(terms)
        return total

    def _sum_of(self, terms: list[tuple[Any, Scalars | None]]) -> Any:
        parts = [self.scaled(self.value(given), by) for given, by in terms]
        return functools.reduce(functools.partial(call, np.add), parts)

    def scaled(self, value: Value, by: Scalars | None) -> Any:
        """Return `by · value` as a formula. A scale goes inside a square or a modulus."""
        formula = self.algebra.formula
        if by is None:
            return formula(value)
        inner = self.modulus(value)
        if inner is None or by.is_constant:
            return self.algebra.times(by, formula(value))
        (base, power), sign = inner, np.sign(by.weights)
        root = self.recorder.power(by.times(sign), 1 / power) if power != 1 else by.times(sign)
        path = links.broadcast(base.shape, np.broadcast_shapes(base.shape, by.shape), root)
        result = self._modulus(base.moved(*path, self.recorder), power)
        return result if (sign > 0).all() else call(np.multiply, np.asarray(sign), result)

    def modulus(self, value: Value) -> tuple[Affine, float] | None:
        """Return the base and the power, if a value is a power of an affine array's modulus."""
        while isinstance(value, Call) and value.function is np.asarray:
            value = value.arguments[0]  # type: ignore[assignment]
        return self._moduli.get(value) if isinstance(value, Call) else None

    def _modulus(self, base: Affine, power: float) -> Call:
        result = call(np.square if power == 2 else np.abs, self.algebra.formula(base))
        self._moduli[result] = base, power
        return result

    def _nonlinear(self, made: Any) -> Value:
        values, shape = [self.value(given) for given in made.owner.inputs], self.graph.shape(made)
        if not self.is_latent(made):
            scalars = [self.scalars(given) for given in made.owner.inputs]
            return elementwise.on_scales(self.recorder, made, scalars, self.graph.values).spread(
                shape
            )
        is_square = self.graph.squared(made) is not None
        if isinstance(values[0], Affine) and (is_square or name_of(made) == "Abs"):
            return shaped(self._modulus(values[0], 2 if is_square else 1), shape)
        function = elementwise.numpy_function(made)
        return Call(function, tuple(map(self.algebra.formula, values)), shape)

    def _with_sums(self, total: Affine) -> Affine:
        """Let each long sum of latent variables, under one factor, be a variable of its own."""
        structure = self.structure
        for row in range(math.prod(total.shape)) if total.size <= _MOST_SUMS else ():
            coordinate = (total.variables != CONSTANT) & (total.variables < structure.size)
            inside = (total.rows == row) & coordinate
            if inside.sum() < _LONG_SUM or np.ptp(total.slots[inside]):
                continue
            weights = np.bincount(total.variables[inside], total.weights[inside], structure.size)
            same = [k for k, known in enumerate(structure.sums) if np.array_equal(known, weights)]
            if not same and len(structure.sums) == _MOST_SUMS:
                continue
            structure.sums += [] if same else [weights]
            variable = structure.size + (same[0] if same else len(structure.sums) - 1)
            term = [row], [variable], total.slots[inside][:1], [1.0]
            total = total.only(~inside).plus(Affine(total.shape, *map(np.array, term)))
        return total


def _core(made: Any) -> Any:
    return getattr(made.owner.op, "core_op", made.owner.op)
