"""Write LLVM's vector code with Python's operators. LLVM fits it to whatever the CPU has."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

WIDTH = 8  # two registers under AVX2, which hides the latency of a polynomial
DOUBLE, WORD, INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
DOUBLES = ir.VectorType(DOUBLE, WIDTH)


def _operator(name: str, reflected: bool = False) -> Callable[..., "Lanes"]:
    def apply(self: "Lanes", other: Any) -> "Lanes":
        operands = [self.value, self.like(other).value]
        emit = getattr(self.builder, f"f{name}" if self._is_real else name)
        return Lanes(self.builder, emit(*(operands[::-1] if reflected else operands)))

    return apply


def _comparison(symbol: str) -> Callable[..., "Lanes"]:
    def apply(self: "Lanes", other: Any) -> "Lanes":
        compare = self.builder.fcmp_unordered if symbol == "!=" else self.builder.fcmp_ordered
        return Lanes(self.builder, compare(symbol, self.value, self.like(other).value))

    return apply


class Lanes:
    """`WIDTH` doubles, words or Boolean values, or one. Rounding is exactly as written."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def splat(cls, builder: Any, scalar: Any) -> "Lanes":
        """Return one double in every lane."""
        first = builder.insert_element(DOUBLES(ir.Undefined), scalar, INDEX(0))
        return cls(builder, first).shuffled([0] * WIDTH)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __and__, __or__ = _operator("and_"), _operator("or_")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def __invert__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.not_(self.value))

    def __abs__(self) -> "Lanes":
        return self.intrinsic("fabs")

    @property
    def width(self) -> int:
        """The number of lanes, which is 1 for a plain number."""
        return int(getattr(self.value.type, "count", 1))

    def _of(self, element: Any) -> Any:
        return element if self.width == 1 else ir.VectorType(element, self.width)

    @property
    def _is_real(self) -> bool:
        return bool(self.value.type == self._of(DOUBLE))

    def like(self, other: Any) -> "Lanes":
        """Turn a Python number into lanes of this type."""
        if isinstance(other, Lanes):
            return other
        number = float(other) if self._is_real else other
        return Lanes(self.builder, self.value.type(number))

    def intrinsic(self, name: str, *others: Any) -> "Lanes":
        """Call one of LLVM's functions on doubles."""
        operands = [self.value, *(self.like(other).value for other in others)]
        signature = ir.FunctionType(self.value.type, [self.value.type] * len(operands))
        symbol = f"llvm.{name}.f64" if self.width == 1 else f"llvm.{name}.v{self.width}f64"
        function = cgutils.get_or_insert_function(self.builder.module, signature, symbol)
        return Lanes(self.builder, self.builder.call(function, operands))

    def times_plus(self, factor: Any, addend: Any) -> "Lanes":
        """Multiply and add, in one rounding where the CPU can."""
        return self.intrinsic("fmuladd", factor, addend)

    def choose(self, chosen: Any, otherwise: Any) -> "Lanes":
        """Pick between two sets of doubles by these Boolean values."""
        doubles = Lanes(self.builder, self._of(DOUBLE)(None))
        options = (doubles.like(chosen).value, doubles.like(otherwise).value)
        return Lanes(self.builder, self.builder.select(self.value, *options))

    def clipped(self, low: float, high: float) -> "Lanes":
        """Limit the values, and keep NaN."""
        raised = (self < low).choose(low, self)
        return (raised > high).choose(high, raised)

    def reinterpreted(self) -> "Lanes":
        """Read doubles as words, or words as doubles."""
        kind = self._of(WORD if self._is_real else DOUBLE)
        return Lanes(self.builder, self.builder.bitcast(self.value, kind))

    def shuffled(self, order: Sequence[int]) -> "Lanes":
        """Reorder the lanes."""
        mask = ir.VectorType(INDEX, WIDTH)(list(order))
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, mask))

    def lane(self, index: int) -> Any:
        """Return one lane's scalar."""
        return self.builder.extract_element(self.value, INDEX(index))

    def total(self) -> Any:
        """Return the sum of the lanes."""
        sums, half = self, WIDTH // 2
        while half:
            sums += sums.shuffled([lane ^ half for lane in range(WIDTH)])
            half //= 2
        return sums.lane(0)

    def polynomial(self, coefficients: Sequence[float]) -> "Lanes":
        """Evaluate from the constant term up. Odd and even powers run side by side."""
        square = self * self
        halves = []
        for half in (coefficients[1::2], coefficients[2::2]):
            halves.append(self.like(half[-1]))
            for coefficient in half[-2::-1]:
                halves[-1] = halves[-1].times_plus(square, coefficient)
        return halves[1].times_plus(self, halves[0]).times_plus(self, coefficients[0])

    def except_where(self, rare: "Lanes", compute: Callable[[], "Lanes"]) -> "Lanes":
        """Take the `rare` lanes from `compute`, whose code runs only if there are any."""
        builder, mask = self.builder, ir.IntType(self.width)
        needed = builder.icmp_unsigned("!=", builder.bitcast(rare.value, mask), mask(0))
        usual = builder.block
        with builder.if_then(needed, likely=False):
            mended, unusual = rare.choose(compute(), self).value, builder.block
        result = builder.phi(self.value.type)
        result.add_incoming(self.value, usual)
        result.add_incoming(mended, unusual)
        return Lanes(builder, result)

    def in_single_precision(self) -> "Lanes":
        """Round to a float32."""
        single = self._of(ir.FloatType())
        return Lanes(
            self.builder,
            self.builder.fpext(self.builder.fptrunc(self.value, single), self.value.type),
        )

    def by_library(self, name: str, *others: "Lanes") -> "Lanes":
        """Call the C library on each lane."""
        result = self.value
        for lane in range(self.width):
            value = call_library(self.builder, name, [x.lane(lane) for x in (self, *others)])
            result = self.builder.insert_element(result, value, INDEX(lane))
        return Lanes(self.builder, result)


def call_library(builder: Any, name: str, arguments: list[Any]) -> Any:
    """Emit a call of one of the C library's functions on doubles."""
    signature = ir.FunctionType(DOUBLE, [DOUBLE] * len(arguments))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)
