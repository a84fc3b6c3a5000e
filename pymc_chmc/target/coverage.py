"""Which of a model's terms run as vector code, and why the others do not."""

from collections.abc import Sequence
from typing import Any

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.reader.terms import Reading, read_density
from pymc_chmc.compiler.symbolic.layout import Layout
from pymc_chmc.support.wording import listed

# Each term's name, and None or the reason why PyTensor compiles it, in whole or in part.
Coverage = dict[str, str | None]


def of_all(model: Any, reason: str | None) -> Coverage:
    """Give every term the same reason."""
    return {term.name: reason for term in model.basic_RVs + model.potentials}


def why_no_vector_code(
    variables: Sequence[Any], compile_kwargs: dict[str, Any], rewrite: bool
) -> str | None:
    """Say what rules it out for all terms, if anything does."""
    if not rewrite:
        return "rewrite is off"
    if compile_kwargs.get("mode") is not None:
        return "a back end was named"
    singles = [variable.name for variable in variables if variable.dtype == "float32"]
    return f"{singles[0]} is in single precision" if singles else None


def by_term(model: Any, variables: Sequence[Any], layout: Layout, reading: Reading) -> Coverage:
    """Find the terms behind what is unread. The whole density has lost their names."""
    coverage = of_all(model, None)
    for term in model.basic_RVs + model.potentials if reading.unread else ():
        logp = compat.log_density(model, [term])
        reasons = read_density(logp, variables, layout, model.check_bounds).reasons
        coverage[term.name] = next(iter(reasons), None)
    return coverage


def notice(coverage: Coverage) -> str:
    """Return the line that comes before PyTensor compiles some terms."""
    left = {name: reason for name, reason in coverage.items() if reason}
    why = f", since {next(iter(left.values()))}" if left else ""
    return (
        f"Compiling {listed(list(left)) or 'the model'} with PyTensor{why}. It may take a minute."
    )
