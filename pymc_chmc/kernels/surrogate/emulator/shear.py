"""Straighten a curved ridge. Bumps fade beyond the points that were seen, but a curve goes on."""

from typing import NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.kernels.peak import Values
from pymc_chmc.native.jit import Floats

_MOST_TERMS = 4  # that one fit adds
_LEAST_GAIN = 0.3  # of a coordinate's variance, given the others
_ENDS = 5  # the points beyond which a new term is tried
_POINTS_EACH, _POINTS_BESIDES = 3, 25  # fewer would show curves by chance


class Shear(NamedTuple):
    """Term by term, `x[j] += c·(x[a] - m)ᵖ·(x[b] - n)`. It keeps volumes, as j is not a or b."""

    places: Ints = np.zeros((0, 4), np.int64)  # j, a, b and p
    numbers: Floats = np.zeros((0, 3))  # c, m and n

    def forward(self, straight: Floats) -> Floats:
        """Return the positions."""
        return self._moved(straight, -1)

    def inverse(self, positions: Floats) -> Floats:
        """Undo `forward`."""
        return self._moved(positions, 1)

    def _moved(self, points: Floats, way: int) -> Floats:
        x = points.copy()
        for (j, a, b, p), (c, m, n) in zip(self.places[::way], self.numbers[::way], strict=True):
            x[..., j] -= way * c * (x[..., a] - m) ** p * (x[..., b] - n)
        return x

    def _continued(self, positions: Floats, rows: Ints) -> Floats:
        """Return where the ridge would be, beyond some of its points."""
        straight = self.inverse(positions)
        return self.forward(2 * straight[rows] - np.median(straight, axis=0))

    def refined(self, positions: Floats, values: Values) -> "Shear":
        """Return this one, with more terms if points on the ridge clearly ask for them."""
        shear, (count, size) = self, positions.shape
        is_enough = size > 1 and count >= _POINTS_EACH * size + _POINTS_BESIDES
        for _ in range(_MOST_TERMS * is_enough):
            x = shear.inverse(positions)
            means, widths = x.mean(axis=0), x.std(axis=0)
            gain, c, j, a, b, p = max(_best_term((x - means) / widths, j) for j in range(size))
            if not gain > _LEAST_GAIN:
                break
            numbers = c * widths[j] / widths[a] ** p / widths[b], means[a], means[b]
            more = Shear(
                np.vstack([shear.places, (j, a, b, p)]), np.vstack([shear.numbers, numbers])
            )
            # A funnel's mouth also looks curved, but its density does not go on along the curve.
            ends = np.argsort(-np.abs(more.inverse(positions) - x)[:, j])[:_ENDS]
            curved, straight = (values(each._continued(positions, ends)) for each in (more, shear))
            if 2 * (straight > curved).sum() > ends.size:
                break
            shear = more
        return shear


def _best_term(x: Floats, j: int) -> tuple[float, float, int, int, int, int]:
    """Return the share of a column's residual variance that one product explains, and its term."""
    others = np.delete(np.arange(x.shape[1]), j)
    a, b = others[np.array(np.triu_indices(others.size))]
    a, b, p = np.r_[a, others], np.r_[b, others], np.repeat([1, 2], [a.size, others.size])
    basis = np.linalg.qr(np.c_[np.ones(len(x)), x[:, others]])[0]
    columns = np.c_[x[:, j], x[:, a] ** p * x[:, b]]
    columns -= basis @ (basis.T @ columns)
    squares, products = np.square(columns).sum(axis=0), columns[:, 0] @ columns[:, 1:]
    k = int(np.argmax(gains := products**2 / (squares[0] * squares[1:])))
    return float(gains[k]), float(products[k] / squares[1 + k]), j, int(a[k]), int(b[k]), int(p[k])
