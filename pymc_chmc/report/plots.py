"""The pictures behind the `.plot()` methods. Each returns its Matplotlib figure."""

from typing import Any

import numpy as np
from scipy import signal

from pymc_chmc.native.jit import Floats
from pymc_chmc.report import scores
from pymc_chmc.support import checks

_MARGINALS = 3
_LAGS = 20


def _panels(rows: int, columns: int) -> tuple[Any, Any]:
    from matplotlib import pyplot  # slow to import, and sampling does without it

    size = (3.8 * columns, 3.1 * rows)
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")


def _autocorrelation(chains: Floats) -> Floats:
    centred = chains - chains.mean()
    sums = signal.fftconvolve(centred, centred[:, ::-1], axes=1).sum(axis=0)[chains.shape[1] - 1 :]
    return np.asarray(sums[: _LAGS + 1] / (sums[0] or 1.0))


def comparison(result: Any) -> Any:
    """Draw a `Comparison`: autocorrelation and efficiency, then the slowest marginals."""
    figure, (top, bottom) = _panels(2, _MARGINALS)
    draws = {}
    for name, idata in result.results.items():
        draws[name], labels = scores.scalar_draws(idata, result.var_names)
    ess = np.min([scores.diagnostic("ess", array) for array in draws.values()], axis=0)
    usable = scores.varying(list(draws.values()))
    slowest = [index for index in np.argsort(ess) if usable[index]][:_MARGINALS]
    colours = [f"C{index}" for index in range(len(draws))]

    # The first is drawn wide, because `sample` repeats its draws and would hide it.
    widths = [3.0] + [1.2] * (len(draws) - 1)
    for (name, array), width in zip(draws.items(), widths, strict=True):
        top[0].plot(_autocorrelation(array[..., slowest[0]]), label=name, linewidth=width)
    top[0].axhline(0, color="grey", linewidth=0.5)
    top[0].set(title=f"Autocorrelation of {labels[slowest[0]]}", xlabel="lag")
    top[0].set_xticks(range(0, _LAGS + 1, 5))
    top[0].legend(frameon=False)

    table = result.table
    names = [
        name if good else f"{name}\n(not converged)" for name, good in table["converged"].items()
    ]
    for axis, unit in zip(top[1:], ("second", "gradient"), strict=True):
        bars = axis.barh(names, table[f"ess_per_{unit}"], color=colours)
        axis.bar_label(bars, fmt=lambda x: f"{x:.0f}" if x >= 100 else f"{x:.3g}", padding=2)
        axis.set(title=f"Smallest ESS a {unit}")
        axis.margins(x=0.3)
        axis.invert_yaxis()

    for axis, index in zip(bottom, slowest, strict=False):
        pooled = np.concatenate([array[..., index].ravel() for array in draws.values()])
        span = tuple(np.quantile(pooled, [0.001, 0.999]))
        for array, width in zip(draws.values(), widths, strict=True):
            values = array[..., index].ravel()
            axis.hist(values, 30, range=span, density=True, histtype="step", linewidth=width)
        axis.set(title=f"Marginal of {labels[index]}", yticks=[])
    for axis in bottom[len(slowest) :]:
        axis.remove()
    return figure


def trajectory(result: Any, coordinates: tuple[int, int]) -> Any:
    """Draw a `Trajectory`: a phase plot, and the spectrum of its first coordinate."""
    series, labels = result.position, result.labels
    if len(labels) == 1:
        series, labels = np.hstack([series, result.momentum]), (*labels, "momentum")
    indices = [checks.integer("coordinates", index, 0) for index in np.atleast_1d(coordinates)]
    if len(indices) != 2 or max(indices) >= len(labels):
        raise ValueError(f"coordinates must be two indices below {len(labels)}, got {coordinates}.")
    first, second = indices
    figure, (phase, spectrum) = _panels(1, 2)
    phase.plot(series[:, first], series[:, second], linewidth=0.4)
    phase.set(title="Phase plot", xlabel=labels[first], ylabel=labels[second])
    frequency, power = signal.periodogram(series[:, first], 1 / result.time[1], window="hann")
    shown = slice(1, max(3, int(np.searchsorted(frequency, 1.5))))
    spectrum.semilogy(frequency[shown], power[shown], linewidth=0.6)
    spectrum.set(title=f"Spectrum of {labels[first]}", xlabel="frequency", ylabel="power")
    return figure


def lyapunov(result: Any) -> Any:
    """Draw a `LyapunovSpectrum`: the exponents, and their running estimates."""
    figure, (spectrum, history) = _panels(1, 2)
    spectrum.plot(np.arange(1, len(result.exponents) + 1), result.exponents, "o")
    spectrum.axhline(0, color="grey", linewidth=0.5)
    spectrum.xaxis.get_major_locator().set_params(integer=True)
    spectrum.set(title="Lyapunov spectrum", xlabel="index", ylabel="exponent")
    settled = slice(len(result.time) // 50, None)
    history.plot(result.time[settled], result.history[settled], linewidth=0.8)
    history.set(title="Running estimates", xlabel="time")
    return figure
