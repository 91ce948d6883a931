"""A Qiskit backend whose shots carry coloured noise."""

import datetime
import math
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.result import Result
from qiskit.transpiler import Target

from ... import _checks
from ..._version import __version__
from ...circuits.estimation.single_gates import require_known_noise
from ...circuits.schedule.timetable import ScheduledGate
from ...pulses.device.device import Device, gate_table, require_device, with_gate_table
from ...pulses.device.gate_table import BackendLike, TargetLike, target_of
from ...pulses.model.control_noise import ControlNoise
from .noisy_shots import NoisyShots

try:
    from qiskit_aer import AerSimulator
except ImportError:
    # The name Simulator must exist for `import *` even then.
    AerSimulator = BackendV2

_METHODS = ("automatic", "statevector", "density_matrix", "matrix_product_state")
_FOR_AER = (
    "matrix_product_state_max_bond_dimension",
    "matrix_product_state_truncation_threshold",
    "max_parallel_threads",
)
# From this many qubits a path costs much more than a shot, and by default four shots share one.
_WIDE, _SHARED_SHOTS = 8, 4
_BYTES_PER_SHOT = 200


class RunOptions(TypedDict, total=False):
    """The options of `Simulator`."""

    shots: int
    memory: bool
    seed_simulator: int | None
    shots_per_path: int | None
    readout_error: bool
    method: Literal["automatic", "statevector", "density_matrix", "matrix_product_state"]
    matrix_product_state_max_bond_dimension: int | None
    matrix_product_state_truncation_threshold: float | None
    max_parallel_threads: int | None
    meas_level: Literal[2]


# In local mode, qiskit-ibm-runtime's primitives, and so qiskit-experiments, silently replace any
# backend that is not an AerSimulator with Aer's own noise model of it.
class Simulator(AerSimulator):
    """A `BackendV2` on Aer that draws a noise path for each shot, or for each small batch of shots.

    One path runs through the whole circuit, waiting qubits included, so the counts show echoes and
    the coherent build-up of slow noise. Measurements have the read-out errors of `backend`. Its
    gate errors play no part, and its T1 and T2 only if `device` has them. Each circuit's
    `result.results[i].metadata["paths"]` says how many paths were drawn.

    Args:
        backend: A backend, or its `Target`. Circuits are transpiled for it as usual.
        noise: The noise on the controls.
        device: By default `Device.from_target(backend)`. For T1 and T2, pass one made with
            `relaxation=True`. Gates for which it has no duration take the backend's.
        **options: The defaults for `run`, as `set_options` sets them.

    Examples:
        Ten x gates that all share one error of 0.2 rad. Without memory, 9% of shots would give 1.

        >>> import math, pytest, qfid_plugin as qf
        >>> _ = pytest.importorskip("qiskit_aer")
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qfid_plugin.qiskit import ControlNoise, Simulator
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.2 / math.pi))
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.x([0] * 10), circuit.measure_all()
        >>> simulator = Simulator(GenericBackendV2(2, seed=1), noise)
        >>> counts = simulator.run(circuit, shots=2000, seed_simulator=1).result().get_counts()
        >>> round(counts["1"] / 2000, 1)
        0.4
    """

    def __init__(
        self,
        backend: BackendLike | TargetLike,
        noise: ControlNoise,
        *,
        device: Device | None = None,
        **options: Unpack[RunOptions],
    ) -> None:
        if AerSimulator is BackendV2:
            raise ImportError(f"Simulator needs Aer. {_checks.install_advice('circuits')}")
        target = target_of("backend", backend)
        device = Device.from_target(target) if device is None else device
        require_device(device)
        require_known_noise(noise, device)
        self._device = with_gate_table(device, gate_table(device).completed(backend))
        self._noise = noise
        super().__init__(target=target)
        self.name = f"qfid_simulator({getattr(backend, 'name', 'target')})"
        self.description = "Aer with coloured control noise"
        self.backend_version = __version__
        self.set_options(**options)

    @property
    def target(self) -> Target:
        """That of `backend`."""
        return super().target

    @property
    def max_circuits(self) -> None:
        """There is no limit on the circuits in one job."""
        return None

    @classmethod
    def _default_options(cls) -> Options:
        unset = dict.fromkeys(("seed_simulator", "shots_per_path", *_FOR_AER))
        return Options(
            shots=1024, memory=False, readout_error=True, method="automatic", meas_level=2, **unset
        )

    def set_options(self, **options: Unpack[RunOptions]) -> None:
        """Change the defaults of `run`. As in Aer, None restores an option's first value."""
        first = self._default_options()
        given = {name: first.get(name) if v is None else v for name, v in options.items()}
        _checked(dict(self.options) | given)
        self.options.update_options(**given)

    def set_option(self, key: str, value: Any) -> None:
        """`set_options` for one option."""
        self.set_options(**{key: value})

    def run(
        self,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        parameter_binds: Sequence[Mapping[Any, ArrayLike]] | None = None,
        **options: Unpack[RunOptions],
    ) -> JobV1:
        """Run circuits on physical qubits, and return the finished job.

        Args:
            circuits: A circuit or a list of them. Each has noise paths of its own.
            parameter_binds: As in Aer: for each circuit, a list of values for each parameter.
            **options: `shots`, `memory` and `seed_simulator`, as in Aer. `shots_per_path` is by
                default 1, or 4 where that saves time: on 8 or more qubits without relaxation,
                resets or mid-circuit measurements. `readout_error=False` leaves that error out.
                `method` is `"statevector"` (also meant by `"automatic"`), `"density_matrix"` or
                `"matrix_product_state"`. Aer's `matrix_product_state_max_bond_dimension`,
                `matrix_product_state_truncation_threshold` and `max_parallel_threads` go to Aer.
        """
        # The primitives pass None for what their user did not set.
        given = {name: value for name, value in options.items() if value is not None}
        settings = _checked(dict(self.options) | given)
        circuits = _bound(circuits, parameter_binds)
        _checks.require_memory(
            _BYTES_PER_SHOT * settings["shots"] * len(circuits), "The outcomes", "Use fewer shots"
        )
        prepared = [self._prepare(circuit, settings) for circuit in circuits]
        passed = {name: settings[name] for name in _FOR_AER if settings[name] is not None}
        aer = AerSimulator(method=settings["method"], **passed)
        root = np.random.SeedSequence(settings["seed_simulator"])
        experiments = [
            _experiment(each, aer, seed, settings) | {"seed_simulator": root.entropy}
            for each, seed in zip(prepared, root.spawn(len(prepared)), strict=True)
        ]
        return FinishedJob(self, experiments)

    def _prepare(self, circuit: QuantumCircuit, settings: dict[str, Any]) -> NoisyShots:
        if circuit.num_qubits > self.num_qubits:
            raise ValueError(
                f"The circuit has {circuit.num_qubits} qubits, but backend only {self.num_qubits}"
            )
        readout = self._readout_error if settings["readout_error"] else lambda _: 0.0
        prepared = NoisyShots(circuit, self._device, self._noise, readout)
        if settings["method"] != "matrix_product_state":
            width = len(prepared.qubits)
            entries = min(width * (2 if settings["method"] == "density_matrix" else 1), 900)
            _checks.require_memory(
                16 * 2.0**entries,
                f"With method={settings['method']!r}, {width} active qubits",
                "Pass method='matrix_product_state'",
            )
        return prepared

    def _readout_error(self, measurement: ScheduledGate) -> float:
        for name in (measurement.name, "measure"):
            listed = self.target.get(name, {})
            if (properties := listed.get(measurement.qubits, listed.get(None))) is not None:
                return properties.error or 0.0
        return 0.0


class FinishedJob(JobV1):
    """What `Simulator.run` returns."""

    _async = False

    def __init__(self, backend: Simulator, experiments: list[dict[str, Any]]) -> None:
        super().__init__(backend, str(uuid.uuid4()))
        self._result = Result.from_dict(
            {
                "backend_name": backend.name,
                "backend_version": backend.backend_version,
                "job_id": self.job_id(),
                "qobj_id": "",
                "date": datetime.datetime.now().isoformat(),
                "success": True,
                "status": "COMPLETED",
                "results": experiments,
                "metadata": {"paths": sum(each["metadata"]["paths"] for each in experiments)},
            }
        )

    def submit(self) -> None:
        raise RuntimeError("This job has already run")

    def result(self, timeout: float | None = None) -> Result:
        return self._result

    def status(self) -> JobStatus:
        return JobStatus.DONE


def _bound(run_input: Any, binds: Any) -> list[QuantumCircuit]:
    """One circuit for each set of parameter values, in Aer's order."""
    circuits = list(run_input) if isinstance(run_input, list | tuple) else [run_input]
    if not circuits or not all(isinstance(each, QuantumCircuit) for each in circuits):
        raise TypeError(
            "circuits must be a QuantumCircuit or a list of them, got "
            f"{type(run_input).__name__}. For pulses and schedules, use estimate."
        )
    if binds is None:
        return circuits
    listed = isinstance(binds, Sequence) and all(isinstance(table, Mapping) for table in binds)
    if not listed or len(binds) != len(circuits):
        raise TypeError("parameter_binds must list one dictionary for each circuit")
    bound: list[QuantumCircuit] = []
    for circuit, table in zip(circuits, binds, strict=True):
        known = {*circuit.parameters, *(parameter.name for parameter in circuit.parameters)}
        if unknown := [key for key in table if key not in known]:
            raise ValueError(f"parameter_binds has {unknown}, which {circuit.name!r} lacks")
        columns = [np.ravel(values).tolist() for values in table.values()]
        if len(lengths := set(map(len, columns))) > 1 or lengths == {0}:
            raise ValueError("parameter_binds must give each parameter equally many values")
        rows = (dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True))
        bound += map(circuit.assign_parameters, rows) if table else [circuit]
    return bound


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := sorted(set(options) - set(RunOptions.__annotations__)):
        raise TypeError(
            f"Simulator has no options {unknown}; it has {', '.join(RunOptions.__annotations__)}"
        )
    checked = dict(options, shots=_checks.integer("shots", options["shots"], 1))
    least = {"seed_simulator": 0, "shots_per_path": 1, _FOR_AER[0]: 1, _FOR_AER[2]: 0}
    for name in (name for name in least if options[name] is not None):
        checked[name] = _checks.integer(name, options[name], least[name])
    if options[_FOR_AER[1]] is not None:
        checked[_FOR_AER[1]] = _checks.non_negative(_FOR_AER[1], options[_FOR_AER[1]])
    for name in ("memory", "readout_error"):
        if not isinstance(options[name], bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {options[name]!r}")
    if options["meas_level"] != 2:
        raise ValueError("meas_level must be 2: Simulator gives bits, not read-out signals")
    if _checks.one_of("method", options["method"], _METHODS) == "automatic":
        checked["method"] = "statevector"
    return checked


def _experiment(
    prepared: NoisyShots, aer: Any, seed: np.random.SeedSequence, settings: dict[str, Any]
) -> dict[str, Any]:
    """One circuit's part of the result."""
    circuit, shots = prepared.circuit, settings["shots"]
    usual = _SHARED_SHOTS if prepared.pure and len(prepared.qubits) >= _WIDE else 1
    paths = math.ceil(shots / (settings["shots_per_path"] or usual)) if prepared.random else 1
    paths = min(paths, prepared.recorded or paths)
    repeats = math.ceil(shots / paths)
    drawn = prepared.outcomes(aer, paths, repeats, seed)
    # The paths take turns, so that each keeps its share of the shots when the last few are cut.
    memory = [hex(bits) for turn in zip(*drawn, strict=True) for bits in turn][:shots]
    return {
        "success": True,
        "status": "DONE",
        "shots": shots,
        "meas_level": 2,
        "data": {"counts": dict(Counter(memory))}
        | ({"memory": memory} if settings["memory"] else {}),
        "header": {
            "name": circuit.name,
            "n_qubits": circuit.num_qubits,
            "memory_slots": circuit.num_clbits,
            "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
            "metadata": circuit.metadata,
        },
        "metadata": {
            "paths": paths if prepared.random else 0,
            "shots_per_path": repeats,
            "method": settings["method"],
            "qubits": list(prepared.qubits),
        },
    }
