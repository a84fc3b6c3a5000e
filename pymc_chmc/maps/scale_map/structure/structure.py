"""A log density as a sum of terms whose dependence on the scales is known."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.maps.differences import Differences
from pymc_chmc.maps.interface import Composition, Map
from pymc_chmc.maps.polar import Polar
from pymc_chmc.maps.scale_map.structure.affine import Affine
from pymc_chmc.maps.scale_map.structure.curves import Curve
from pymc_chmc.maps.scale_map.structure.scalars import Recorder
from pymc_chmc.native.jit import Floats


@dataclass
class Structure:
    """Terms that hold no latent variable are left out.

    Variables are the `size` coordinates, then the `sums`. A walk's variables are its values.
    """

    size: int
    scales: Ints
    recorder: Recorder
    products: list[tuple[Affine, Affine]] = field(default_factory=list)  # Σ left · right
    curves: list[Curve] = field(default_factory=list)
    sums: list[Floats] = field(default_factory=list)  # weights of the coordinates
    factors: list[Any] = field(default_factory=list)  # scales that are Cholesky factors
    left_out: list[str] = field(default_factory=list)  # why some terms with latents are missing
    later: Any = field(default_factory=lambda: np.zeros(0, "u4"))  # as in `Differences`
    earlier: Any = field(default_factory=lambda: np.zeros(0, "u4"))

    def rows(self) -> Composition:
        """Return the map to these coordinates from those in which the scales are sampled."""
        polar = Polar.of(self.factors)
        return Composition([polar] if polar.sides.size else [])

    def around(self, gaussian: Map) -> Composition:
        """Return all the maps that go with the latent variables' own."""
        return Composition([*self.rows().maps, gaussian, *self.walks().maps])

    def walks(self) -> Composition:
        """Return the map from these coordinates to the model's."""
        return Composition([Differences(self.later, self.earlier)] if self.later.size else [])

    def variables(self, coordinates: Floats) -> Floats:
        """Append the sums, and a 1 for the constant terms."""
        return np.concatenate([coordinates, [row @ coordinates for row in self.sums], [1.0]])
