"""The Hamiltonian model of a device, and what each channel drives."""

import copy
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from ... import _checks
from ..program.program import sample_time
from . import ibm_backend
from .device_parts import Channel, QubitModel, is_list, qubit_numbers
from .envelopes import ENVELOPES
from .gate_table import BackendLike, GateKey, GateTable, TargetLike

BASES = ("dressed", "bare")
# The smallest plausible |rate|·dt. A value given in GHz, MHz or rad/ns by mistake falls below it.
_LEAST_ANGLE = {"rabi": 1e-6, "frequencies": 1e-4, "anharmonicities": 1e-5, "couplings": 1e-8}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Device:
    """H = Σ [ω n + α n(n − 1)/2] + Σ J (a†b + ab†) + Σ Ω Re[d(t) exp(iνt)] (a + a†).

    Times are in seconds and all rates in rad/s. An argument for each qubit is one number for all
    or a list. Qubit q is driven by the channel `"d<q>"`. It is immutable.

    Args:
        dt: The length of a sample.
        rabi: Ω, the Rabi frequency of a sample of 1.
        frequencies: ω. Needed for couplings, control channels and `set_frequency`.
        anharmonicities: α, negative for a transmon.
        levels: For each qubit; by default 3 with anharmonicities and 2 without.
        couplings: `{(q, r): J}`.
        controls: `{"u0": (q, r)}` drives qubit q at qubit r's carrier, with q's Rabi frequency.
        carriers: ν of each drive channel; by default the qubit's frequency.
        t1: Relaxation times, which add collapse operators.
        t2: Coherence times, which include the share of T1 and also add collapse operators.
        qubits: The qubits' numbers; by default 0, 1, ... The first is the least significant.
        envelope: `"qiskit"`, or `"ibm"` for Gaussian and DRAG pulses as IBM's backends play them.
        phase_sign: A drive phase φ turns the qubit about cos φ X + phase_sign · sin φ Y. The
            equation above gives −1. With +1 the model is its mirror image, in which
            `shift_phase(−θ)` is Rz(θ) as in a circuit; no population differs.
        basis: States are the `"dressed"` eigenstates of the coupled qubits, or `"bare"` ones.

    Examples:
        >>> from math import tau
        >>> from qfid_plugin.qiskit import Device
        >>> Device(1e-9, tau * 50e6, frequencies=[tau * 5.1e9, tau * 5.0e9],
        ...        anharmonicities=-tau * 330e6, couplings={(0, 1): tau * 2e6})
        <Device: qubits [0, 1] with levels [3, 3], dt = 1e-09 s, envelope 'qiskit'>
    """

    dt: float
    qubits: tuple[int, ...]
    envelope: str
    phase_sign: int
    basis: str
    _sites: Mapping[int, QubitModel]
    _couplings: Mapping[tuple[int, int], float]
    # Channels of qubits left out stay here: their frames may change, but they may not play.
    _channels: Mapping[str, Channel]
    _gates: GateTable

    def __init__(
        self,
        dt: float,
        rabi: float | Sequence[float],
        *,
        frequencies: float | Sequence[float] | None = None,
        anharmonicities: float | Sequence[float] | None = None,
        levels: int | Sequence[int] | None = None,
        couplings: Mapping[tuple[int, int], float] | None = None,
        controls: Mapping[str, tuple[int, int]] | None = None,
        carriers: float | Sequence[float] | None = None,
        t1: float | Sequence[float | None] | None = None,
        t2: float | Sequence[float | None] | None = None,
        qubits: Sequence[int] | None = None,
        envelope: Literal["qiskit", "ibm"] = "qiskit",
        phase_sign: int = -1,
        basis: Literal["dressed", "bare"] = "dressed",
    ) -> None:
        dt = sample_time(dt)
        if frequencies is None and (couplings or controls or carriers is not None):
            raise ValueError("frequencies must be given with couplings, controls or carriers")
        if isinstance(phase_sign, bool) or phase_sign not in (-1, 1):
            raise ValueError(f"phase_sign must be -1 or +1, got {phase_sign!r}")
        table = _by_qubit(
            qubits,
            rabi=rabi,
            frequencies=frequencies,
            anharmonicities=anharmonicities,
            levels=levels,
            carriers=frequencies if carriers is None else carriers,
            t1=t1,
            t2=t2,
        )
        sites = {qubit: _site(qubit, row, dt) for qubit, row in table.items()}
        channels = {f"d{q}": _drive_channel(q, row, dt) for q, row in table.items()}
        for name, pair in _mapping("controls", controls).items():
            if not isinstance(name, str) or name in channels:
                raise ValueError(f"controls needs new channel names such as 'u0', got {name!r}")
            driven, source = (channels[f"d{q}"] for q in _pair(f"controls[{name!r}]", pair, sites))
            channels[name] = Channel(driven.drives, source.oscillators, source.carrier)
        exchange: dict[tuple[int, int], float] = {}
        for key, value in _mapping("couplings", couplings).items():
            first, second = sorted(_pair("each key of couplings", key, sites))
            if (first, second) in exchange:
                raise ValueError(f"couplings lists the qubits {first} and {second} twice")
            exchange[first, second] = _rate("couplings", f"couplings[{key}]", value, dt)
        vars(self).update(
            dt=dt,
            qubits=tuple(table),
            envelope=_checks.one_of("envelope", envelope, ENVELOPES),
            phase_sign=int(phase_sign),
            basis=_checks.one_of("basis", basis, BASES),
            _sites=sites,
            _couplings={pair: value for pair, value in exchange.items() if value},
            _channels=channels,
            _gates=GateTable(),
        )

    @staticmethod
    def from_backend(
        backend: BackendLike | Mapping[str, Any],
        qubits: int | Sequence[int] | None = None,
        *,
        levels: int | Sequence[int] | None = None,
        envelope: Literal["qiskit", "ibm"] = "qiskit",
        relaxation: bool = False,
        phase_sign: int = -1,
        basis: Literal["dressed", "bare"] = "dressed",
    ) -> "Device":
        """The model in an IBM backend's Hamiltonian strings, which are parsed and never run.

        Args:
            backend: A backend whose configuration has a Hamiltonian, or that configuration as a
                dictionary.
            qubits: The qubits to keep, least significant first; by default all. Couplings to the
                others are dropped.
            levels: By default as the backend states.
            relaxation: Take T1 and T2 from the backend. A T2 above 2·T1 warns and is clipped.
                Without `qubits`, a qubit that lacks them is an error only once it is used.

        Examples:
            >>> from qfid_plugin.qiskit import Device
            >>> terms, values = ["wq0/2*(I0-Z0)", "omegad0*X0||D0"], {"wq0": 31.2, "omegad0": 0.9}
            >>> model = {"h_str": terms, "vars": values, "qub": {"0": 2}}
            >>> Device.from_backend({"dt": 0.25, "hamiltonian": model}, [0])
            <Device: qubits [0] with levels [2], dt = 2.5e-10 s, envelope 'qiskit'>
        """
        model = ibm_backend.read_backend(backend, qubits, levels, relaxation)
        conventions = {"envelope": envelope, "phase_sign": phase_sign, "basis": basis}
        device = _from_model(model, conventions, whole=qubits is None)
        return device._replace(_gates=GateTable.of_backend(backend))

    @staticmethod
    def from_target(
        target: TargetLike | BackendLike,
        qubits: Sequence[int] | None = None,
        *,
        relaxation: bool = False,
    ) -> "Device":
        """Two-level qubits that play circuits with default shapes, at a `Target`'s durations.

        It needs no Hamiltonian, and takes none of the target's calibrations or errors. A circuit
        that uses a gate which the target marks as broken gives a warning.

        Args:
            target: A `Target`, or a backend that has one.
            qubits: The qubits to keep; by default all.
            relaxation: Take T1 and T2 from it, as in `from_backend`.

        Examples:
            >>> from qiskit.providers.fake_provider import GenericBackendV2
            >>> from qfid_plugin.qiskit import Device
            >>> Device.from_target(GenericBackendV2(2, seed=1)).levels
            (2, 2)
        """
        model = ibm_backend.read_target(target, qubits, relaxation)
        device = _from_model(model, {"phase_sign": 1}, whole=qubits is None)
        return device.with_gates(durations=target)

    def with_gates(
        self,
        *,
        durations: Mapping[GateKey, float]
        | Mapping[str, float]
        | TargetLike
        | BackendLike
        | None = None,
        pulses: Mapping[Any, object] | None = None,
    ) -> "Device":
        """A copy that knows how to play more of a circuit's gates.

        A key is a gate's name, for any qubits, or `(name, qubits)`. One that looks mistyped warns.

        Args:
            durations: Seconds for each key, or a `Target` or backend to take them from. A pulse
                that is shorter than the seconds given with or after it is followed by a wait.
            pulses: For each key a `PulseProgram` or a schedule, or a function of
                `(qubits, *angles)` that returns one.

        Examples:
            >>> from qfid_plugin.qiskit import Device
            >>> Device(1e-9, [3e8, 3e8]).with_gates(durations={"x": 20e-9, ("cz", (0, 1)): 60e-9})
            <Device: qubits [0, 1] with levels [2, 2], dt = 1e-09 s, envelope 'qiskit'>
        """
        table = self._gates.extended(durations, pulses)
        keys = {*table.stated, *table.pulses} - {*self._gates.stated, *self._gates.pulses}
        if absent := sorted({q for _, qubits in keys for q in qubits or ()} - set(self.qubits)):
            _checks.warn(
                f"Gates on the qubits {absent} cannot play: device lacks them.", UserWarning
            )
        return self._replace(_gates=table)

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of levels of each of `qubits`."""
        return tuple(self._sites[qubit].levels for qubit in self.qubits)

    def _replace(self, **changes: Any) -> "Device":
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def __repr__(self) -> str:
        return (
            f"<Device: qubits {list(self.qubits)} with levels {list(self.levels)}, "
            f"dt = {self.dt:g} s, envelope {self.envelope!r}>"
        )


def _from_model(
    model: ibm_backend.BackendModel, conventions: dict[str, Any], *, whole: bool
) -> Device:
    """In a `whole` backend, a qubit with a value missing is refused only once it is simulated."""
    device, sites = Device(**model.arguments, **conventions), {}
    for qubit, site in device._sites.items():
        # IBM writes 0 for an anharmonicity that it does not disclose.
        sites[qubit] = replace(
            site, anharmonicity=site.anharmonicity or None, defect=model.defects.get(qubit)
        )
        if not whole or len(model.defects) == len(device.qubits):
            sites[qubit].require_usable()
            sites[qubit].require_anharmonicity(qubit)
    return device._replace(_sites=sites, _channels=model.channels)


# Other folders reach a device's parts through these functions. Members would be public API.


def qubit_models(device: Device) -> Mapping[int, QubitModel]:
    return device._sites


def channels_of(device: Device) -> Mapping[str, Channel]:
    return device._channels


def gate_table(device: Device) -> GateTable:
    return device._gates


def with_gate_table(device: Device, table: GateTable) -> Device:
    return device._replace(_gates=table)


def without_relaxation(device: Device) -> Device:
    sites = {qubit: replace(site, t1=None, t2=None) for qubit, site in device._sites.items()}
    return device._replace(_sites=sites)


def require_usable(device: Device, qubits: Sequence[int]) -> None:
    if absent := sorted(set(qubits) - set(device.qubits)):
        raise ValueError(f"program involves the qubits {absent}, which device lacks")
    for qubit in qubits:
        device._sites[qubit].require_usable()


def require_device(device: Any) -> None:
    if not isinstance(device, Device):
        raise TypeError(
            f"device must be a Device, got {type(device).__name__}. For a backend, use "
            "Device.from_backend or from_target: fake backends do not simulate pulses themselves."
        )


def _by_qubit(qubits: Any, **arguments: Any) -> dict[int, dict[str, Any]]:
    lengths = {name: len(value) for name, value in arguments.items() if is_list(value)}
    labels = qubit_numbers(range(max(lengths.values(), default=1)) if qubits is None else qubits)
    for name, length in lengths.items():
        if length != len(labels):
            raise ValueError(f"{name} has {length} entries, but there are {len(labels)} qubits")
    return {
        qubit: {name: value[i] if name in lengths else value for name, value in arguments.items()}
        for i, qubit in enumerate(labels)
    }


def _rate(kind: str, name: str, value: Any, dt: float) -> float:
    rate = _checks.real_number(name, value)
    if 0 < abs(rate) * dt < _LEAST_ANGLE[kind]:
        raise ValueError(
            f"{name} must be in rad/s, and {rate:g} is too small for that with dt = {dt:g} s. "
            "A value in GHz needs the factor 2π·1e9."
        )
    if kind != "frequencies" and abs(rate) * dt > 1e4:
        raise ValueError(f"{name} must be in rad/s, and {rate:g} is too large with dt = {dt:g} s")
    return rate


def _frequency(name: str, value: Any, dt: float) -> float | None:
    return None if value is None else _rate("frequencies", name, _checks.positive(name, value), dt)


def _site(qubit: int, row: dict[str, Any], dt: float) -> QubitModel:
    of, alpha = f"of qubit {qubit}", row["anharmonicities"]
    default = 2 if alpha is None else 3
    levels = default if row["levels"] is None else _checks.integer(f"levels {of}", row["levels"], 2)
    if levels > 2 and alpha is None:
        raise ValueError(f"anharmonicities must be given, since qubit {qubit} has {levels} levels")
    t1, t2 = (
        None if row[name] is None else _checks.positive(f"{name} {of}", row[name])
        for name in ("t1", "t2")
    )
    if t1 is not None and t2 is not None and t2 > 2 * t1:
        raise ValueError(f"t2 {of} cannot exceed 2·t1 = {2 * t1:g}, got {t2:g}")
    alpha = 0.0 if alpha is None else _rate("anharmonicities", f"anharmonicities {of}", alpha, dt)
    return QubitModel(
        levels, _frequency(f"frequencies {of}", row["frequencies"], dt), alpha, t1, t2
    )


def _drive_channel(qubit: int, row: dict[str, Any], dt: float) -> Channel:
    name = f"rabi of qubit {qubit}"
    rabi = _rate("rabi", name, row["rabi"], dt)
    if rabi == 0:
        raise ValueError(f"{name} must not be zero")
    carrier = _frequency(f"carriers of qubit {qubit}", row["carriers"], dt)
    return Channel(((qubit, rabi),), ((qubit, 1.0),), carrier)


def _mapping(name: str, given: Any) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{name} must be a dictionary, got {type(given).__name__}")
    return given or {}


def _pair(name: str, given: Any, sites: Mapping[int, QubitModel]) -> tuple[int, int]:
    pair = is_list(given) and len(given) == 2 and given[0] != given[1]
    if not (pair and all(isinstance(q, numbers.Integral) and int(q) in sites for q in given)):
        raise ValueError(f"{name} must be two different qubits of {list(sites)}, got {given!r}")
    return int(given[0]), int(given[1])
