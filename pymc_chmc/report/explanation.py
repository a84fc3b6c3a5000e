"""`explain`: a short account of a result, or of a model before it is sampled."""

import html
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_chmc.bridge import bambi
from pymc_chmc.report import alerts, findings
from pymc_chmc.report.account import Account
from pymc_chmc.report.preview import preview
from pymc_chmc.support.turn import turn
from pymc_chmc.support.wording import listed
from pymc_chmc.target.variables import model_in_use

_SLOWEST = 3
_MOST = 0.5  # of a call, from which a stage is worth a word
_POOR_SHARE = 0.1  # of the draws, as an ESS
_LONG_SECONDS = 3.0


@dataclass
class Explanation:
    """Headings, each with its lines."""

    sections: dict[str, list[str]]

    def __str__(self) -> str:
        width = max(map(len, self.sections)) + 2
        return "\n".join(
            f"{heading * (not k):{width}}{line}"
            for heading, lines in self.sections.items()
            for k, line in enumerate(lines)
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        style = 'style="text-align: left; vertical-align: top"'
        rows = (
            f"<tr><th {style}>{heading}</th><td {style}>{'<br>'.join(map(html.escape, lines))}"
            for heading, lines in self.sections.items()
        )
        return f"<table>{'</td></tr>'.join(rows)}</td></tr></table>"

    def _ipython_display_(self) -> None:
        """Show nothing as a cell's last value, since `explain` has shown it."""


@turn
def explain(result: Any = None) -> Explanation:
    """Print where a call's seconds went, how the model ran, and what is most worth changing.

    Parameters
    ----------
    result
        A result of this sampler, also one read from a file. For a PyMC or Bambi model, or the one
        whose context we are in, it says what is known before sampling, and compiles nothing.
    """
    if result is None or bambi.is_bambi(result) or hasattr(result, "value_vars"):
        account = preview(model_in_use(result))
        sections = _of_account(account) | {"Advice": [_advice_on_terms(account)]}
    elif (found := Account.read(result)) is not None and hasattr(result, "posterior"):
        sections = _of_result(result, found)
    elif hasattr(result, "posterior"):
        raise ValueError(
            "result holds no account of its call. Either other steps than ChaoticHMC made it, "
            "or it was read from a store's folder, or its sample_stats have lost their attributes."
        )
    else:
        raise TypeError(
            f"result must be a sampler's result or a model, got {type(result).__name__}. Open a "
            "file first, with arviz.from_netcdf; for a library's model, pass its idata."
        )
    explanation = Explanation({name: lines for name, lines in sections.items() if any(lines)})
    _show(explanation)
    return explanation


def _show(explanation: Explanation) -> None:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        forms = {"text/html": explanation._repr_html_(), "text/plain": str(explanation)}
        ipython.display.display(forms, raw=True)
    else:
        print(explanation)


def _of_account(account: Account) -> dict[str, list[str]]:
    stages = [f"{stage} {seconds:.2f}" for stage, seconds in account.seconds.items()]
    reasons: dict[str, list[str]] = {}
    for name, why in (*account.terms.items(), *account.compiled_outputs.items()):
        if why is not None and name not in reasons.setdefault(why, []):
            reasons[why].append(name)
    return {
        "Seconds": [", ".join(stages)],
        "Steps": account.other_steps,
        "Vector code": [listed([name for name, why in account.terms.items() if why is None], 12)],
        "PyTensor's code": [f"{listed(names, 12)}: {why}" for why, names in reasons.items()],
        "Discrete": [],
        "Coordinates": [],
        **account.kernel,
    }


def _of_result(idata: Any, account: Account) -> dict[str, list[str]]:
    posterior = idata["posterior"]
    names = [name for name in account.free if name in posterior] or list(posterior.data_vars)
    mixing = findings.mixing(posterior, names)
    sections = _of_account(account)
    if not account.other_steps:
        sections["Coordinates"] = sections["Coordinates"] or ["the model's own, each scaled"]
    sections["Slowest"] = [
        f"{each.name}: ESS {each.ess:.0f}, r-hat {each.r_hat:.3f}" for each in mixing[:_SLOWEST]
    ]
    diverging = idata["sample_stats"].get("diverging", np.zeros(0))
    if count := int(diverging.sum()):
        sections["Divergences"] = [
            f"{count}. {findings.where_divergent(posterior, diverging, names)}"
        ]
    sections["Warnings"] = [
        *account.warnings,
        *dict.fromkeys(alerts.about_draws(idata, names, account.max_steps)),
        *_on_mixing(mixing, posterior.sizes["chain"]),
    ]
    if any(alerts.RAN_AWAY in warning for warning in account.warnings):
        return sections | {"Advice": ["Give what ran away a proper prior. Do not use these draws."]}
    if any(alerts.NEVER_MOVED in warning for warning in account.warnings):
        return sections | {"Advice": ["Start what never moved from other initvals, and compare."]}
    advice = _advice_on_draws(idata, mixing, count) or _advice_on_seconds(idata, account)
    return sections | {"Advice": [advice or "Nothing is worth changing."]}


def _on_mixing(mixing: list[findings.Mixing], chains: int) -> list[str]:
    """Repeat PyMC's two warnings."""
    apart = findings.with_r_hat([x for x in mixing if x.r_hat > findings.R_HAT_LIMIT])
    slow = findings.with_ess([x for x in mixing if x.ess < findings.ESS_A_CHAIN * chains])
    return [f"The r-hat is above {findings.R_HAT_LIMIT} for {apart}."] * bool(apart) + [
        f"The ESS is under {findings.ESS_A_CHAIN} a chain for {slow}."
    ] * bool(slow)


def _advice_on_draws(idata: Any, mixing: list[findings.Mixing], divergences: int) -> str:
    least = findings.ESS_A_CHAIN * idata["posterior"].sizes["chain"]
    if apart := [each for each in mixing if each.r_hat > 1.1]:
        return (
            f"The chains disagree on {findings.with_r_hat(apart)}, so do not use these draws. Look "
            "for separate modes, or for a variable that nothing pins down."
        )
    if findings.stuck_draws(idata).any():
        return "The emulator misses part of the posterior. Sample with emulate=False."
    if findings.failed_draws(idata):
        return "Find out where the density fails, and whether those points are truly impossible."
    if divergences:
        return "Raise target_accept to 0.95. If draws still diverge, reparameterize where they lie."
    if alerts.capped_chains(idata):
        return f"Raise max_steps, or reparameterize {listed([x.name for x in mixing[:1]])}."
    if slow := [x for x in mixing if x.ess < least or x.r_hat > findings.R_HAT_LIMIT]:
        is_poor = (
            slow[0].ess
            < _POOR_SHARE * idata["posterior"].sizes["chain"] * idata["posterior"].sizes["draw"]
        )
        if (
            is_poor
            and "nstep_in" not in (stats := idata["sample_stats"])
            and np.any(stats.get("emulated", 0))
        ):
            return (
                f"The emulator suits {listed([x.name for x in slow])} poorly: pass emulate=False."
            )
        return f"Draw more for {listed([x.name for x in slow])}: pass target_ess={max(400, least)}."
    return ""


def _advice_on_terms(account: Account) -> str:
    left = [(n, why) for n, why in account.terms.items() if why] or account.compiled_outputs.items()
    for name, why in left:
        fix = "Write it" if name in account.terms else "Leave it out of var_names, or write it"
        if "Op" in why:
            return (
                f"{name} needs PyTensor's compiler, since {why}. {fix} with other ops if you can."
            )
        return f"{name} has no vector code, since {why}. Change that if you can."
    return ""


def _advice_on_seconds(idata: Any, account: Account) -> str:
    total = sum(account.seconds.values())
    if total < _LONG_SECONDS:
        return ""
    if advice := _advice_on_terms(account):
        return advice
    if account.seconds.get("compiling", 0.0) > _MOST * total:
        return "Nothing: what was compiled is kept on disk, so the next call does without."
    if account.seconds.get("results", 0.0) > _MOST * total:
        largest = max(idata["posterior"].data_vars.values(), key=lambda variable: variable.size)
        return f"The results took longest. Leave {largest.name} out of var_names if you can."
    if account.in_pymc_loop and not account.other_steps:
        return "PyMC's loop made the draws. The step is faster alone, with no callback or trace."
    return ""
