"""Libraries that call pm.sample themselves: whole fits, in as_default and with nutpie."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_chmc
from benchmarks.measure import SETTINGS, show, smallest_ess
from pymc_chmc.report.scores import diagnostic, scalar_draws


class Case(NamedTuple):
    """A library's own model object, its data, and its way to fit."""

    model: Any
    data: Any
    fit: Callable[..., Any]
    names: list[str]  # of the parameters that are scored


def media_mix() -> Case:
    """PyMC-Marketing's MMM: three years of weekly sales, three channels and a yearly season."""
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    rng, weeks, channels = np.random.default_rng(0), np.arange(156), ["tv", "radio", "search"]
    spend = rng.gamma(2, 1, (156, 3)) * (rng.random((156, 3)) < 0.6)
    carried = [
        np.convolve(x, a ** np.arange(8))[:156]
        for x, a in zip(spend.T, (0.6, 0.3, 0.1), strict=True)
    ]
    sales = 5 + np.tanh(np.transpose(carried) / 3) @ [3, 2, 1.5] + np.sin(weeks * np.pi / 26)
    data = pd.DataFrame(spend, columns=channels)
    data["date"] = pd.date_range("2020-01-06", periods=156, freq="W-MON")
    y = pd.Series(rng.normal(sales, 0.3), name="y")
    model = MMM(
        date_column="date",
        channel_columns=channels,
        target_column="y",
        adstock=GeometricAdstock(l_max=8),
        saturation=LogisticSaturation(),
        yearly_seasonality=2,
    )
    names = ["adstock_alpha", "saturation_lam", "saturation_beta", "gamma_fourier", "y_sigma"]
    return Case(model, (data, y), lambda **options: model.fit(data, y, **options), names)


def lifetime_value() -> Case:
    """PyMC-Marketing's BG/NBD model of 2000 customers' purchases."""
    from pymc_marketing.clv import BetaGeoModel

    rng, rows = np.random.default_rng(0), []
    for customer in range(2000):
        age, lives = rng.uniform(26, 52), rng.geometric(np.clip(rng.beta(0.8, 2.4), 1e-3, 1))
        times = np.cumsum(rng.exponential(4.4 / rng.gamma(0.5), lives))
        times = times[times < age]
        rows.append((customer, times.size, times.max(initial=0), age))
    data = pd.DataFrame(rows, columns=["customer_id", "frequency", "recency", "T"])
    model = BetaGeoModel()
    return Case(model, data, lambda **options: model.fit(data, **options), ["a", "b", "alpha", "r"])


def state_space() -> Case:
    """A trend and an autoregression over 120 months, from pymc_extras."""
    from pymc_extras.statespace import structural

    rng = np.random.default_rng(0)
    swings = np.convolve(rng.normal(0, 0.5, 120), 0.6 ** np.arange(20))[:120]
    series = np.cumsum(rng.normal(0.1, 0.3, 120)) + swings
    data = pd.DataFrame({"y": series}, pd.date_range("2010-01-01", periods=120, freq="MS"))
    trend = structural.LevelTrend(order=2, innovations_order=1, name="trend")
    model = (trend + structural.Autoregressive(order=1, name="swing")).build(verbose=False)
    with pm.Model(coords=model.coords) as inner:
        dims = model.param_dims
        pm.Deterministic("P0", pt.eye(model.k_states), dims=dims["P0"])
        pm.Normal("initial_trend", dims=dims["initial_trend"])
        pm.Gamma("sigma_trend", 4, 10, dims=dims["sigma_trend"])
        pm.Beta("params_swing", 3, 3, dims=dims["params_swing"])
        pm.Gamma("sigma_swing", 4, 8)
        model.build_statespace_graph(data)
    names = [variable.name for variable in inner.free_RVs]
    return Case(model, data, lambda **options: pm.sample(model=inner, **options), names)


def mixed_effects() -> Case:
    """Bambi's logistic regression of 3000 rows, with intercepts and slopes for 40 groups."""
    import bambi

    rng = np.random.default_rng(0)
    x, group = rng.normal(1, 1, 3000), rng.integers(40, size=3000)
    odds = np.exp(rng.normal(-0.5, 0.7, 40)[group] + rng.normal(0.8, 0.3, 40)[group] * x)
    y = (rng.random(3000) < odds / (1 + odds)).astype(int)
    data = pd.DataFrame({"y": y, "x": x, "g": group.astype(str)})
    model = bambi.Model("y ~ x + (x|g)", data, family="bernoulli")

    def fit(nuts_sampler: str = "pymc", **options: Any) -> Any:
        return model.fit(inference_method=nuts_sampler, **options)

    return Case(model, data, fit, ["Intercept", "x", "1|g_sigma", "x|g_sigma", "1|g", "x|g"])


CASES = {case.__name__: case for case in (media_mix, lifetime_value, state_space, mixed_effects)}


def fitted(case: Case, is_ours: bool, **options: Any) -> Any:
    with pymc_chmc.as_default() if is_ours else nullcontext():
        return case.fit(**SETTINGS | options | ({} if is_ours else {"nuts_sampler": "nutpie"}))


def _score(build: Callable[[], Case], is_ours: bool, seeds: int) -> pd.Series:
    fitted(build(), is_ours, draws=5, tune=20)
    rows = []
    for seed in range(1, seeds + 1):
        case, began = build(), time.perf_counter()
        idata = fitted(case, is_ours, random_seed=seed)
        seconds, draws = time.perf_counter() - began, scalar_draws(idata, case.names)[0]
        ess, r_hat = smallest_ess(draws), diagnostic("rhat", draws).max()
        rows.append({"s": seconds, "ESS": ess, "/s call": ess / seconds, "r-hat": r_hat})
    return pd.DataFrame(rows).median()


def main(seeds: int) -> None:
    table = pd.DataFrame(
        {
            name: pd.concat({"ours": _score(build, True, seeds), "nutpie": _score(build, False, 1)})
            for name, build in CASES.items()
        }
    ).T
    table["ratio"] = table["ours", "/s call"] / table["nutpie", "/s call"]
    show(table)
