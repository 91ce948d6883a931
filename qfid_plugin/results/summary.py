"""A result's summary, as text and as a table for Jupyter."""

import html
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .result import FidelityResult


def _fidelity(infidelity: float) -> str:
    """Enough digits to show three of the infidelity."""
    digits = int(np.clip(2 - np.floor(np.log10(max(infidelity, 1e-300))), 6, 15))
    return f"{1 - infidelity:.{digits if infidelity else 6}f}"


def _rows(result: "FidelityResult") -> list[tuple[str, str]]:
    method, mean = result.method, _fidelity(result.infidelity[-1])
    if result.ntraj:
        method += f", {result.ntraj} trajectories on {result.engine}, dt = {result.dt:.3g}"
        mean += f" ± {result.stderr[-1]:.2g} (standard error)"
    rows = [
        ("method", method),
        ("reason", result.reason),
        ("times", f"{len(result.times)} from {result.times[0]:.6g} to {result.times[-1]:.6g}"),
        ("final mean", mean),
        ("final infidelity", f"{result.infidelity[-1]:.4g}"),
        ("final std", f"{result.std[-1]:.4g}"),
    ]
    if result.leakage is not None:
        rows.append(("final leakage", f"{result.leakage[-1]:.4g}"))
    if result.error:
        cause = "step error" if result.ntraj else "method error"
        rows.append((cause, f"{result.error:.1g} of the infidelity (estimated)"))
    rates = ", ".join(f"{rate:.4g}" for rate in result.lindblad_rates) or "none"
    if result._baseline.conventional:
        rates += " (v(T)/T by convention where noise has no white limit)"
    return [*rows, ("Lindblad rates", rates)]


def as_text(result: "FidelityResult") -> str:
    lines = (f"  {name:<17} {value}" for name, value in _rows(result))
    return "\n".join([f"FidelityResult ({result.quantity} fidelity)", *lines])


def as_html(result: "FidelityResult") -> str:
    left = 'style="text-align:left"'
    cells = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{html.escape(value)}</td></tr>"
        for name, value in _rows(result)
    )
    caption = html.escape(f"FidelityResult ({result.quantity} fidelity)")
    return f"<table><caption {left}>{caption}</caption>{cells}</table>"
