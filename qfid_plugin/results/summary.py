"""Labelled rows, as text and as a table for Jupyter."""

import html
from collections.abc import Sequence

import numpy as np

Rows = Sequence[tuple[str, str]]


def fidelity_text(infidelity: float) -> str:
    """The fidelity, with enough digits to show three of the infidelity."""
    digits = int(np.clip(2 - np.floor(np.log10(max(infidelity, 1e-300))), 6, 15))
    return f"{1 - infidelity:.{digits if infidelity else 6}f}"


def as_text(title: str, rows: Rows, width: int) -> str:
    return "\n".join([title, *(f"  {name:<{width}} {value}" for name, value in rows)])


def as_html(title: str, rows: Rows) -> str:
    left = 'style="text-align:left"'
    cells = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
        for name, value in rows
    )
    return f"<table><caption {left}>{html.escape(title)}</caption>{cells}</table>"


def unit_name(unit: str) -> str:
    if not isinstance(unit, str):
        raise TypeError(f"unit must be a string such as 'µs', got {unit!r}")
    if not unit.strip():
        raise ValueError("unit must not be blank")
    return unit
