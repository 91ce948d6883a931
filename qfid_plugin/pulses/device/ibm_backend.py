"""Read the arguments of a Device from an IBM backend. Units are converted here, once."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from ... import _checks
from .device_parts import Channel, qubit_numbers
from .gate_table import target_of
from .ibm_terms import Monomial, Polynomial, parse

# Qubit frequencies in rad/s. The range spans less than 1e9, so it tells rad/ns from rad/s.
_LOWEST, _HIGHEST = math.tau * 1e8, math.tau * 1e11
_FREQUENCY_TOLERANCE = 0.1
_UNSTATED_DT = 1e-10


class BackendModel(NamedTuple):
    """The arguments of `Device`, why some of its qubits are unusable, and its own channels."""

    arguments: dict[str, Any]
    defects: dict[int, str]
    channels: dict[str, Channel]


def read_backend(backend: Any, qubits: Any, levels: Any, relaxation: bool) -> BackendModel:
    configuration = _configuration(backend)
    model = configuration["hamiltonian"]
    values = {
        name: _checks.real_number(f"the Hamiltonian's variable {name!r}", value)
        for name, value in model.get("vars", {}).items()
    }
    terms = parse(model["h_str"], values)
    static = terms.pop("", {})
    present = sorted({qubit for monomial in static for _, qubit in monomial})
    chosen = qubit_numbers(present if qubits is None else qubits)
    if absent := sorted(set(chosen) - set(present)):
        raise ValueError(f"qubits {absent} are not in the backend's Hamiltonian")

    def weight(*factors: tuple[str, int]) -> float:
        return static.get(factors, 0j).real

    # ω n + α n(n − 1)/2 = (ω − α/2) n + (α/2) n²
    frequencies = {q: weight(("n", q)) + weight(("n", q), ("n", q)) for q in present}
    unit = _unit(frequencies, chosen)
    carriers = _carriers(backend, {q: unit * w for q, w in frequencies.items()}, chosen)
    channels = _channels(terms, configuration.get("u_channel_lo") or [], carriers, unit)
    rabi = {q: dict(channels[f"d{q}"].drives).get(q) for q in chosen}
    defects = {
        qubit: f"The backend gives qubit {qubit} no drive strength: IBM writes 0 for values that "
        "it does not disclose. Build a Device from your own numbers."
        for qubit in chosen
        if rabi[qubit] is None
    }
    if levels is None:
        stated = {str(qubit): count for qubit, count in (model.get("qub") or {}).items()}
        levels = [stated.get(str(qubit), 2) for qubit in chosen]
    dt = _checks.positive("the backend's dt", configuration.get("dt"))
    dt = dt * 1e-9 if dt > 1e-4 else dt
    lifetimes, lacking = _lifetimes(backend, chosen) if relaxation else ({}, {})
    arguments = {
        "dt": dt,
        # Device needs a value for every qubit; the channels then replace them all.
        "rabi": [rabi[q] or 1 / dt for q in chosen],
        "frequencies": [unit * frequencies[q] for q in chosen],
        "anharmonicities": [2 * unit * weight(("n", q), ("n", q)) for q in chosen],
        "levels": levels,
        "couplings": {pair: unit * j for pair, j in _couplings(static, set(chosen)).items()},
        "qubits": chosen,
    }
    return BackendModel(arguments | lifetimes, lacking | defects, channels)


def read_target(given: Any, qubits: Any, relaxation: bool) -> BackendModel:
    """Two-level qubits. A target gives no drive strengths, so their channels play no samples."""
    target = target_of("target", given)
    qubits = range(target.num_qubits) if qubits is None else qubit_numbers(qubits)
    if max(qubits) >= target.num_qubits:
        raise ValueError(
            f"qubits has {max(qubits)}, but target has only {target.num_qubits} qubits"
        )
    dt = target.dt or _UNSTATED_DT
    backend = SimpleNamespace(target=target)
    lifetimes, defects = _lifetimes(backend, qubits) if relaxation else ({}, {})
    channels = {f"d{qubit}": Channel((), ((qubit, 1.0),), None) for qubit in qubits}
    return BackendModel({"dt": dt, "rabi": 1 / dt, "qubits": qubits} | lifetimes, defects, channels)


def _configuration(backend: Any) -> Mapping[str, Any]:
    if isinstance(backend, Mapping):
        configuration = backend
    elif hasattr(backend, "configuration"):
        configuration = backend.configuration().to_dict()
    elif hasattr(backend, "target"):
        configuration = {}
    else:
        raise TypeError(
            f"backend must be a backend or its configuration, got {type(backend).__name__}"
        )
    model = configuration.get("hamiltonian")
    if not isinstance(model, Mapping) or not model.get("h_str"):
        raise ValueError(
            "backend publishes no Hamiltonian (generic and Heron backends have none). "
            "Build a Device from your own numbers, or for circuits use Device.from_target."
        )
    return configuration


def _unit(frequencies: Mapping[int, float], chosen: Sequence[int]) -> float:
    """The factor to rad/s, from the sizes: what a backend says of its units is unreliable."""
    for unit in (1.0, 1e9):
        if all(_LOWEST < unit * frequencies[qubit] < _HIGHEST for qubit in chosen):
            return unit
    raise ValueError(
        f"The backend's qubit frequencies {[frequencies[q] for q in chosen]} are plausible "
        "neither in rad/s nor in rad/ns"
    )


def _carriers(
    backend: Any, frequencies: dict[int, float], chosen: Sequence[int]
) -> dict[int, float]:
    """Where the backend drives each qubit; failing that, the Hamiltonian's frequency."""
    defaults = backend.defaults() if hasattr(backend, "defaults") else None
    estimates = dict(enumerate(getattr(defaults, "qubit_freq_est", None) or []))
    carriers = frequencies | {qubit: math.tau * hertz for qubit, hertz in estimates.items()}
    for qubit in chosen:
        hertz = estimates.get(qubit) or _property(backend, qubit, "frequency")
        if hertz and abs(frequencies[qubit] / (math.tau * hertz) - 1) > _FREQUENCY_TOLERANCE:
            raise ValueError(
                f"The backend's Hamiltonian puts qubit {qubit} at "
                f"{frequencies[qubit] / math.tau:.4g} Hz, but its stated frequency is "
                f"{hertz:.4g} Hz, so its units cannot be trusted"
            )
    return carriers


def _property(backend: Any, qubit: int, name: str) -> float | None:
    if hasattr(backend, "target"):
        listed = backend.target.qubit_properties
        return getattr(listed[qubit], name, None) if listed else None
    properties = backend.properties() if hasattr(backend, "properties") else None
    if properties is None:
        return None
    known = {key.lower(): entry[0] for key, entry in properties.qubit_property(qubit).items()}
    return known.get(name)


def _lifetimes(backend: Any, chosen: Sequence[int]) -> tuple[dict[str, Any], dict[int, str]]:
    """The arguments `t1` and `t2`, and a message for each qubit that lacks them."""
    t1s, t2s, defects, clipped = [], [], {}, []
    for qubit in chosen:
        t1, t2 = _property(backend, qubit, "t1"), _property(backend, qubit, "t2")
        if not (t1 and t2):
            t1 = t2 = None
            defects[qubit] = (
                f"relaxation=True, but the backend has no T1 and T2 for qubit {qubit}. Use other "
                "qubits (in transpile, set initial_layout), or build the Device without relaxation."
            )
        elif t2 > 2 * t1:
            clipped.append(f"T2 = {t2 / t1:.3g}·T1 for qubit {qubit}")
            t2 = 2 * t1
        t1s.append(t1)
        t2s.append(t2)
    if clipped:
        _checks.warn(
            f"The backend reports {', '.join(clipped)}, above the physical limit of 2·T1, which is "
            "used instead."
        )
    return {"t1": t1s, "t2": t2s}, defects


def _unsupported(monomial: Monomial, where: str) -> ValueError:
    product = " ".join(f"{kind}({qubit})" for kind, qubit in monomial)
    return ValueError(
        f"The backend's Hamiltonian has the term {product} in {where}, which is not part of a "
        "Hermitian model of transmons with exchange couplings and X drives"
    )


def _is_hermitian(polynomial: Polynomial, monomial: Monomial) -> bool:
    """Whether its weight is real, and its adjoint has the same."""
    opposite = {"n": "n", "lower": "raise", "raise": "lower"}
    weight = polynomial[monomial]
    adjoint = polynomial.get(tuple((opposite[kind], qubit) for kind, qubit in monomial), 0)
    return abs(weight.imag) + abs(weight - adjoint) <= 1e-12 * abs(weight)


def _couplings(static: Polynomial, chosen: set[int]) -> dict[tuple[int, int], float]:
    couplings = {}
    for monomial, weight in static.items():
        kinds, qubits = [kind for kind, _ in monomial], {qubit for _, qubit in monomial}
        if not (weight and monomial and qubits <= chosen):
            continue
        local = len(qubits) == 1 and kinds in (["n"], ["n", "n"])
        exchange = len(qubits) == len(kinds) == 2 and "n" not in kinds
        if not ((local or exchange) and _is_hermitian(static, monomial)):
            raise _unsupported(monomial, "its static part")
        # Terms that raise both qubits fall to the rotating-wave approximation.
        if kinds == ["raise", "lower"]:
            couplings[min(qubits), max(qubits)] = weight.real
    return couplings


def _channels(
    terms: Mapping[str, Polynomial], mixers: Sequence[Any], carriers: dict[int, float], unit: float
) -> dict[str, Channel]:
    drives: dict[str, list[tuple[int, float]]] = defaultdict(list)
    for name, polynomial in terms.items():
        for monomial, weight in polynomial.items():
            if not (weight and monomial):
                continue
            kind, qubit = monomial[0]
            if len(monomial) > 1 or kind == "n" or not _is_hermitian(polynomial, monomial):
                raise _unsupported(monomial, f"channel {name}")
            if kind == "lower":
                drives[name].append((qubit, unit * weight.real))
    oscillators = {f"d{qubit}": [(qubit, 1.0)] for qubit in carriers}
    for index, entries in enumerate(mixers):
        oscillators[f"u{index}"] = [_mixer(entry, carriers) for entry in entries]
    return {
        name: Channel(
            tuple(sorted(drives[name], key=lambda drive: name != f"d{drive[0]}")),
            tuple(parts),
            sum(scale * carriers[qubit] for qubit, scale in parts),
        )
        for name, parts in oscillators.items()
    }


def _mixer(entry: Any, carriers: Mapping[int, float]) -> tuple[int, float]:
    fields = entry if isinstance(entry, Mapping) else entry.to_dict()
    qubit, scale = fields["q"], fields["scale"]
    scale = complex(*scale) if isinstance(scale, list | tuple) else complex(scale)
    if scale.imag or qubit not in carriers:
        raise ValueError(f"The backend's u_channel_lo has an unusable entry: {fields}")
    return qubit, scale.real
