"""Figures and a table from the covariance experiment."""

from typing import Any

import numpy as np
from matplotlib import colormaps, pyplot

from paper.covariance import CHECK_EVERY, SAMPLERS, STEP_SIZES, Case, Errors
from paper.matrices import FAMILIES

GOAL = 1e-4
STYLES = {"HMC": ("Reds", "-"), "chaotic": ("Blues", ":"), "HMC, random length": ("Greens", "--")}
PARTS = ("off-diagonal MSE", "on-diagonal MSE")


def draws_to_goal(errors: np.ndarray) -> float:
    """Return the draws after which the mean off-diagonal MSE first falls below the goal."""
    reached = errors[..., 0].mean(axis=0) < GOAL
    return CHECK_EVERY * (reached.argmax() + 1) if reached.any() else np.nan


def _curve(axis: Any, case: Case, curve: np.ndarray, labelled: bool) -> None:
    colours, line = STYLES[case.sampler]
    shade = colormaps[colours](0.35 + 0.12 * STEP_SIZES.index(case.step_size))
    draws = CHECK_EVERY * np.arange(1, len(curve) + 1)
    axis.loglog(draws, curve, line, color=shade, label=case.sampler if labelled else None)
    axis.set(xlabel="draws a walker")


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


def print_summary(errors: Errors) -> None:
    print(f"{'step size':56}" + "".join(f"{h:>9}" for h in STEP_SIZES))
    measures = {
        "off": lambda values: f"{values[:, -1, 0].mean():9.1e}",
        "on": lambda values: f"{values[:, -1, 1].mean():9.1e}",
        "draws": lambda values: f"{draws_to_goal(values):9.0f}",
    }
    for name, measure in measures.items():
        for case in (case for case in errors if case.step_size == STEP_SIZES[0]):
            label = (
                f"{name:6}{case.family}, {case.sampler}{'' if case.refresh else ', no resampling'}"
            )
            cells = (measure(errors[case._replace(step_size=h)]) for h in STEP_SIZES)
            print(f"{label:56}" + "".join(cells))
