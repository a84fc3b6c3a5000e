"""Figures from the covariance experiment."""

from typing import Any

import numpy as np
from matplotlib import colormaps, pyplot

from paper.covariance import CHECK_EVERY, GOAL, SAMPLERS, STEP_SIZES, Case, Errors, draws_to_goal
from paper.matrices import FAMILIES

STYLES = {"HMC": ("Reds", "-"), "chaotic": ("Blues", ":"), "HMC, random length": ("Greens", "--")}
PARTS = ("off-diagonal MSE", "on-diagonal MSE")


def _curve(axis: Any, case: Case, curve: np.ndarray, labelled: bool) -> None:
    colours, line = STYLES[case.sampler]
    shade = colormaps[colours](0.35 + 0.12 * STEP_SIZES.index(case.step_size))
    draws = CHECK_EVERY * np.arange(1, len(curve) + 1)
    axis.loglog(draws, curve, line, color=shade, label=case.sampler if labelled else None)
    axis.set(xlabel="draws a seeded")


def _mse(errors: Errors, families: tuple[str, ...], refresh: int) -> Any:
    shape, size = ((2, 3), (12, 7)) if refresh else ((1, 2), (9, 3.6))
    figure, axes = pyplot.subplots(*shape, figsize=size, layout="constrained")
    axes = axes.reshape(2, -1)
    for case, values in errors.items():
        for part, name in enumerate(PARTS if case.refresh == refresh else ()):
            axis = axes[part, families.index(case.family)]
            _curve(axis, case, values[..., part].mean(axis=0), case.step_size == STEP_SIZES[-1])
            axis.set(title=case.family + ("" if refresh else ", no resampling"), ylabel=name)
    axes[0, 0].legend(title="darker: larger step")
    return figure


def _first_hits(errors: Errors) -> Any:
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained", sharey=True)
    for axis, family in zip(axes, FAMILIES, strict=True):
        for sampler, (colours, line) in STYLES.items():
            hits = [draws_to_goal(errors[Case(family, sampler, h)]) for h in STEP_SIZES]
            axis.plot(STEP_SIZES, hits, "o" + line, color=colormaps[colours](0.8), label=sampler)
        axis.set(title=family, xlabel="step size (no point: never reached)", xlim=(0, 0.26))
    axes[0].set(ylabel=f"draws to an off-diagonal MSE of {GOAL:g}", ylim=(0, 2000))
    axes[0].legend()
    return figure


def _bad_step(errors: Errors) -> Any:
    """Show the Toeplitz-linear run in which HMC fell furthest behind."""
    final = {
        (h, matrix): hmc[-1, 0] / errors[Case("Toeplitz-linear", "chaotic", h)][matrix, -1, 0]
        for h in STEP_SIZES
        for matrix, hmc in enumerate(errors[Case("Toeplitz-linear", "HMC", h)])
    }
    step_size, matrix = max(final, key=final.get)
    figure, axis = pyplot.subplots(figsize=(5.5, 3.6), layout="constrained")
    for sampler in SAMPLERS:
        case = Case("Toeplitz-linear", sampler, step_size)
        _curve(axis, case, errors[case][matrix, :, 0], True)
    axis.set(title=f"HMC's worst Toeplitz-linear run: step {step_size}", ylabel=PARTS[0])
    axis.legend()
    return figure


def figures(errors: Errors) -> dict[str, Any]:
    return {
        "mse": _mse(errors, FAMILIES, 1),
        "first_hits": _first_hits(errors),
        "bad_step": _bad_step(errors),
        "no_resampling": _mse(errors, ("Toeplitz-linear",), 0),
    }
