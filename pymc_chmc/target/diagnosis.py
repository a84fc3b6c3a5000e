"""Name what is wrong with a model: a start that is not finite, or a posterior that is improper."""

import contextlib

import numpy as np
from numpy.typing import NDArray

from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.gradient import GradientBuilder
from pymc_chmc.target.target import Target

_FAR = 100.0  # a coordinate that is nearer to 0 has not run away
# A density that can be integrated falls faster than 1/x, and so by more than `_FALL` on the way.
_PUSHES, _FALL = (1.01, 1.1, 2.0, 1e2, 1e4, 1e6), 10.0
# From here on, a coordinate's square or its exponential may overflow.
_LARGEST, _LARGEST_TRANSFORMED = 1e100, 300.0


def bad_start(target: Target, builder: GradientBuilder, position: Floats) -> str:
    """Say what is not finite at `position`."""
    layout, model, output = target.layout, target.model, np.empty(target.output_size)
    target(position, output)
    if not np.isfinite(position).all():
        what = f"value of {', '.join(layout.names_at(~np.isfinite(position)))}"
        where = ""
    else:
        in_gradient = bool(np.isfinite(output[-1]))
        wrong = ~np.isfinite(output) & ((np.arange(output.size) < position.size) == in_gradient)
        terms = ", ".join(
            term.name
            for term in dict.fromkeys(model.basic_RVs + model.potentials)
            if not np.isfinite(builder.of_term(term, position)[wrong]).all()
        )
        what, where = f"log density of {terms or 'the model'}", ""
        if in_gradient:
            what = f"gradient of {', '.join(layout.names_at(wrong))}"
            where = f", in the term {terms}" if terms else ""
    return (
        f"The {what} is not finite at the starting point{where}. Pass initvals where it is "
        "finite, or look for the cause with model.debug()."
    )


def runaways(target: Target, position: Floats) -> list[str]:
    """Name the variables that are far out, where the density does not fall on the way further."""
    far = np.abs(position) > _FAR
    far[target.angles] = far[target.continuous_size :] = False
    if not far.any():
        return []
    model, largest, owners = target.model, np.empty(position.size), {}
    for name, span, _, _ in target.layout.entries:
        variable = model.values_to_rvs[next(v for v in model.value_vars if v.name == name)]
        plain = model.rvs_to_transforms[variable] is None
        largest[span] = _LARGEST if plain else _LARGEST_TRANSFORMED
        if far[span].any():
            owners[variable.name] = np.zeros(position.size, bool)
            owners[variable.name][span] = far[span]
    alone = [name for name, own in owners.items() if _never_falls(target, position, own, largest)]
    rest = [name for name in owners if name not in alone]
    if len(rest) > 1 and _never_falls(
        target, position, np.any([owners[n] for n in rest], 0), largest
    ):
        return list(owners)
    return alone


def _never_falls(
    target: Target, position: Floats, pushed: NDArray[np.bool_], largest: Floats
) -> bool:
    there = output_or_nan(target, position)
    level, slope = there[-1], there[: position.size][pushed] @ position[pushed]
    if np.spacing(abs(level)) > _FALL and slope < -_FALL:
        return False  # another variable has run so far that rounding would hide this one's fall
    for push in _PUSHES:
        with np.errstate(over="ignore"):
            further = np.where(pushed, push * position, position)
        if not np.isfinite(logp := output_or_nan(target, further)[-1]):
            return bool((np.abs(position) > largest)[pushed].any())  # or else it is a true wall
        if logp < level - _FALL:
            return False
    return True


def output_or_nan(function: VectorFunction, position: Floats) -> Floats:
    """Return the function's output, which stays NaN if it raises."""
    output = np.full(function.output_size, np.nan)
    with contextlib.suppress(Exception):  # a user's Op may refuse a point that no chain reached
        function(position, output)
    return output
