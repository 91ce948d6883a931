"""The format of a saved `FidelityResult`.

Version 2 added the arrays `floor` and `target_phases`, the header's entries in `_NEW_IN_2`, the
laws `quadratic-form` and `interpolated`, and further methods. An analytic result may also hold a
sampled run of its problem: a whole second result, whose arrays' names start with `sampled/`.
Version 3 added the header's `lindblad_solver`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _files
from .._files import ArrayRule, Arrays, is_size, is_text, list_of, none_or
from ..distributions.chi_square import ChiSquareLaw
from ..distributions.commuting import CommutingLaw
from ..distributions.interpolated import InterpolatedLaw
from ..distributions.law import Law
from ..distributions.product import ProductLaw
from ..distributions.quadratic_form import QuadraticFormLaw
from ..distributions.sampled import SampledLaw
from ..noise.random.seeds import Seeds
from .baseline import SOLVERS, Baseline, Solution

#: The keyword arguments of `FidelityResult`.
Members = dict[str, Any]

_LAWS: dict[str, type[Law]] = {
    law.kind: law
    for law in (
        CommutingLaw,
        ProductLaw,
        ChiSquareLaw,
        QuadraticFormLaw,
        InterpolatedLaw,
        SampledLaw,
    )
}
_SAMPLED = "sampled/"
# What a version-1 header stands for. Its floor is the law's, which a sampled law does not know.
_NEW_IN_2: dict[str, Any] = {
    "notes": [],
    "source_names": [],
    "time_unit": None,
    "lindblad_note": "",
}
_NUMBERS = "iufc"


def _migrated(header: dict[str, Any]) -> dict[str, Any]:
    if header["version"] < 2:
        header |= _NEW_IN_2
    if header["version"] < 3:
        header["lindblad_solver"] = None
    return header


FORMAT = _files.FileFormat(
    "qfid_plugin.result",
    3,
    "a saved result",
    entries={
        "quantity": lambda value: value in ("state", "gate"),
        "method": is_text,
        "reason": is_text,
        "engine": none_or(is_text),
        "error": is_size,
        "dt": none_or(is_size),
        "notes": list_of(is_text),
        "source_names": list_of(is_text),
        "time_unit": none_or(is_text),
        "_fingerprint": is_text,
        "lindblad_note": is_text,
        "lindblad_solver": lambda value: value is None or value in SOLVERS,
    },
    arrays={
        "times": ArrayRule("t", _NUMBERS),
        "lindblad_rates": ArrayRule("N", _NUMBERS),
        "lindblad": ArrayRule("t", _NUMBERS, optional=True),
        "_floor": ArrayRule("t", _NUMBERS, optional=True),
        "leakage": ArrayRule("t", _NUMBERS, optional=True),
        # A share is NaN where the noise adds no infidelity.
        "shares": ArrayRule("Nt", _NUMBERS, finite=False, optional=True),
        "step_error": ArrayRule("t", _NUMBERS, optional=True),
        "target_phases": ArrayRule("z", _NUMBERS, optional=True),
    },
    migrate=_migrated,
)


def encode(members: Mapping[str, Any], sampled: Mapping[str, Any] | None) -> Arrays:
    """The arrays that stand for a result, and for its sampled run if it has one."""
    law, baseline, seeds = members["_law"], members["_baseline"], members["seeds"]
    lindblad = baseline.resolved()
    arrays = FORMAT.pack(
        {
            **members,
            "lindblad": None if isinstance(lindblad, str) else lindblad,
            "lindblad_rates": baseline.rates,
            "lindblad_note": baseline.note,
            "lindblad_solver": baseline.solver,
        },
        law=law.kind,
        seeds=None if seeds is None else seeds.runs,
        conventional_rates=baseline.conventional,
        lindblad_missing=lindblad if isinstance(lindblad, str) else None,
    )
    arrays |= _files.with_prefix("law_", law.arrays())
    if sampled is not None:
        arrays |= _files.with_prefix(_SAMPLED, encode(sampled, None))
    return arrays


def decode(arrays: Arrays) -> tuple[Members, Members | None]:
    """The inverse of `encode`, for any version up to this one."""
    members = _members(arrays)
    inner = _files.under_prefix(_SAMPLED, arrays)
    sampled = _members(inner) if inner else None
    if sampled is not None and not np.array_equal(sampled["times"], members["times"]):
        raise ValueError("its sampled run has other times")
    return members, sampled


def _members(arrays: Arrays) -> Members:
    members, header = FORMAT.unpack(arrays)
    rates = members.pop("lindblad_rates")
    if len(members["source_names"]) not in (0, len(rates)):
        raise ValueError("its source_names do not match its sources")
    kind = _LAWS[header["law"]]
    rules = {}
    for name, axes in kind.axes.items():
        # The axis u has an entry for each time, or one for all of them.
        if "u" in axes and arrays[f"law_{name}"].shape[axes.index("u")] != 1:
            axes = axes.replace("u", "t")
        rules[f"law_{name}"] = ArrayRule(axes, _NUMBERS)
    _files.check_arrays(arrays, rules, t=len(members["times"]), N=len(rates))
    law = kind(**{name: arrays[f"law_{name}"] for name in kind.axes})
    seeds = None
    if isinstance(law, SampledLaw):
        seeds = Seeds.from_runs(header["seeds"])
        if len(seeds) != law.infidelities.shape[1]:
            raise ValueError("its seeds do not match its trajectories")
    del members["lindblad"]
    solver, note = members.pop("lindblad_solver"), members.pop("lindblad_note")
    source = header["lindblad_missing"] or Solution(arrays["lindblad"], solver)
    baseline = Baseline(rates, bool(header["conventional_rates"]), source, note)
    return members | {"seeds": seeds, "_law": law, "_baseline": baseline}
