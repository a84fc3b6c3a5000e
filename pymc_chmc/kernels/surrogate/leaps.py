"""Proposals that owe nothing to the emulator's shape, so that mass which it lacks is reached."""

import math
from typing import NamedTuple

import numpy as np

from pymc_chmc.native.jit import Floats

_FEWEST, _MOST = 0.03, 0.6  # shares of the moves
_LEAST_MASS = 1e-4  # of an octave, beside the mode's
_USUAL_REACH = 3.0


class Leaps(NamedTuple):
    """With the chance `share`, a move proposes a centred Gaussian draw of one of the `widths`."""

    share: float = _FEWEST
    widths: Floats = np.geomspace(1.0, _USUAL_REACH, 5)
    weights: Floats = np.full(5, 0.2)

    @classmethod
    def toward(cls, radii: Floats, masses: Floats, size: int) -> "Leaps":
        """Return those that reach the masses which scouts have found at these radii."""
        if masses.max() < _LEAST_MASS:
            return cls()
        found = radii / math.sqrt(size)
        reach = max(_USUAL_REACH, 2 * found[masses >= _LEAST_MASS].max())
        # Gaussians in many dimensions are thin shells, which must overlap.
        widths = np.geomspace(1.0, reach, 2 + int(math.log(reach) * math.sqrt(2 * size)))
        # A third goes where the mass was found, a third everywhere, and a third leads back.
        parts = (
            np.interp(widths, found, masses, 0.0, 0.0) + 1e-300,
            np.ones(widths.size),
            widths == 1,
        )
        weights = np.mean([part / part.sum() for part in parts], axis=0)
        return cls(min(_FEWEST + 10 * float(masses.sum()), _MOST), widths, weights)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Return a proposal."""
        return rng.choice(self.widths, p=self.weights) * rng.standard_normal(size)

    def log_density(self, z: Floats) -> float:
        """Return the proposals' log density, but for a constant."""
        each = -(z @ z) / (2 * self.widths**2) - z.size * np.log(self.widths)
        return float(np.logaddexp.reduce(each + np.log(self.weights)))
