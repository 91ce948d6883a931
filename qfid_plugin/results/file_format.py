"""The format of a saved `FidelityResult`.

Version 2 added the arrays `floor` and `target_phases`, the header's entries in `_NEW_IN_2`, the
laws `quadratic-form` and `interpolated`, and further methods. An analytic result may also hold a
sampled run of its problem: a whole second result, whose arrays' names start with `sampled/`.
Version 3 added the header's `lindblad_solver`.
Version 4 added the quantity `none` and the header's `observables`. The arrays of the n-th
observable have names that start with `observable_<n>/`, and `lindblad_expect` is their baseline.
"""

import json
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .. import _checks, _files
from .._files import ArrayRule, Arrays, is_size, is_text, list_of, none_or
from ..distributions.chi_square import ChiSquareLaw
from ..distributions.commuting import CommutingLaw
from ..distributions.interpolated import InterpolatedLaw
from ..distributions.law import Law
from ..distributions.product import ProductLaw
from ..distributions.quadratic_form import QuadraticFormLaw
from ..distributions.sampled import SampledLaw
from ..noise.random.seeds import Seeds
from .baseline import SOLVERS, Baseline, LindbladExpectations, Solution
from .observable_law import ObservableLaw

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
_OBSERVABLE_ARRAYS = dict.fromkeys(("low", "high", "bias"), ArrayRule("t"))


def _migrated(header: dict[str, Any]) -> dict[str, Any]:
    if header["version"] < 2:
        header |= _NEW_IN_2
    if header["version"] < 3:
        header["lindblad_solver"] = None
    if header["version"] < 4:
        header["observables"] = []
    return header


FORMAT = _files.FileFormat(
    "qfid_plugin.result",
    4,
    "a saved result",
    entries={
        "quantity": lambda value: value in ("state", "gate", "none"),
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
    observables = members["_observables"]
    expected = members["_lindblad_expect"].outcome if observables else None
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
        observables=[
            {
                "key": _storable(each.key),
                "method": each.method,
                "law": each.law.kind,
                "fingerprint": each.fingerprint,
            }
            for each in observables
        ],
        lindblad_expect_missing=expected if isinstance(expected, str) else None,
    )
    arrays |= _files.with_prefix("law_", law.arrays())
    if isinstance(expected, np.ndarray):
        arrays["lindblad_expect"] = expected
    for index, each in enumerate(observables):
        own = {name: getattr(each, name) for name in _OBSERVABLE_ARRAYS}
        own |= _files.with_prefix("law_", each.law.arrays())
        arrays |= _files.with_prefix(f"observable_{index}/", own)
    if sampled is not None:
        arrays |= _files.with_prefix(_SAMPLED, encode(sampled, None))
    return arrays


def _storable(key: Hashable) -> Any:
    """A key of `e_ops` as JSON, or as text if it would come back changed."""
    with suppress(TypeError, ValueError):
        stored = json.loads(json.dumps(key, default=np.generic.item, allow_nan=False))
        if _files.as_tuples(stored) == key:
            return stored
    _checks.warn(f"The key {key!r} of e_ops is saved as the text {str(key)!r}.", UserWarning)
    return str(key)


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
    lengths = {"t": len(members["times"]), "N": len(rates)}
    law = _law(header["law"], arrays, lengths)
    seeds = None
    if isinstance(law, SampledLaw):
        seeds = Seeds.from_runs(header["seeds"])
        if len(seeds) != law.infidelities.shape[1]:
            raise ValueError("its seeds do not match its trajectories")
    del members["lindblad"]
    solver, note = members.pop("lindblad_solver"), members.pop("lindblad_note")
    source = header["lindblad_missing"] or Solution(arrays["lindblad"], solver)
    baseline = Baseline(rates, bool(header["conventional_rates"]), source, note)
    if entries := header["observables"]:
        members["_observables"] = tuple(
            _observable(entry, _files.under_prefix(f"observable_{index}/", arrays), lengths)
            for index, entry in enumerate(entries)
        )
        if not is_text(expected := header["lindblad_expect_missing"]):
            rules = {"lindblad_expect": ArrayRule("et")}
            _files.check_arrays(arrays, rules, e=len(entries), **lengths)
            expected = arrays["lindblad_expect"]
        members["_lindblad_expect"] = LindbladExpectations(expected)
    return members | {"seeds": seeds, "_law": law, "_baseline": baseline}


def _law(name: str, arrays: Arrays, lengths: Mapping[str, int]) -> Law:
    kind, rules = _LAWS[name], {}
    for field, axes in kind.axes.items():
        # The axis u has an entry for each time, or one for all of them.
        if "u" in axes and arrays[f"law_{field}"].shape[axes.index("u")] != 1:
            axes = axes.replace("u", "t")
        rules[f"law_{field}"] = ArrayRule(axes, _NUMBERS)
    _files.check_arrays(arrays, rules, **lengths)
    return kind(**{field: arrays[f"law_{field}"] for field in kind.axes})


def _observable(entry: Any, arrays: Arrays, lengths: Mapping[str, int]) -> ObservableLaw:
    _files.check_arrays(arrays, _OBSERVABLE_ARRAYS, **lengths)
    low, high, bias = (arrays[name] for name in _OBSERVABLE_ARRAYS)
    key, method, digest = _files.as_tuples(entry["key"]), entry["method"], entry["fingerprint"]
    if not (isinstance(key, Hashable) and is_text(method) and is_text(digest)):
        raise ValueError(f"one of its observables is {entry!r}")
    if np.any(high <= low) or np.any(bias < 0):
        raise ValueError(f"the bounds or the error of its observable {key!r} are impossible")
    return ObservableLaw(key, method, low, high, _law(entry["law"], arrays, lengths), bias, digest)
