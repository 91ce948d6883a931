"""A transpiler pass that annotates circuits, and the scheduling stage `"qfid"` that runs it."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, Unpack

from qiskit.converters import dag_to_circuit
from qiskit.transpiler import AnalysisPass, PassManager, TransformationPass
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)

from .. import _checks
from ..circuits.annotation.circuit_annotation import circuit_annotation
from ..circuits.annotation.program_annotation import QUANTILES
from ..circuits.estimation.circuit_estimates import ORDERS, NoisyCircuit
from ..pulses.device.device import Device, require_device
from ..pulses.model.control_noise import ControlNoise, require_noise
from ..pulses.model.noisy_program import CircuitOptions, check_options
from .convert.conversion import GateLike, QubitStateLike, scheduled_circuit
from .convert.gates import quiet_deprecations
from .convert.own_qubits import WAITING_BEFORE_SCHEDULING

_STAGE: ContextVar[tuple["AnnotateFidelity", str]] = ContextVar("qfid_stage")


class AnnotateFidelity(TransformationPass):
    """Writes what `annotate` would under each circuit's own `metadata["qfid"]`.

    It changes no gate. Run it last, on physical qubits. The arguments are those of `annotate`.

    Examples:
        >>> import qfid_plugin as qf
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.transpiler import PassManager
        >>> from qfid_plugin.qiskit import AnnotateFidelity, ControlNoise, Device
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.x(0)
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))
        >>> manager = PassManager([AnnotateFidelity(Device(1e-9, 1e8), noise)])
        >>> print(f"{manager.run(circuit).metadata['qfid']['infidelity']:.6f}")
        0.004087
    """

    def __init__(
        self,
        device: Device,
        noise: ControlNoise,
        *,
        psi0: QubitStateLike | None = None,
        target: GateLike | None = None,
        quantiles: Sequence[float] = QUANTILES,
        qubits: Sequence[int] | None = None,
        order: Literal["physical", "logical"] = "physical",
        **options: Unpack[CircuitOptions],
    ) -> None:
        super().__init__()
        require_device(device)
        require_noise(noise)
        check_options(options)
        self._order, self._target = _checks.one_of("order", order, ORDERS), target
        self._device, self._noise, self._psi0 = device, noise, psi0
        self._quantiles, self._qubits, self._options = quantiles, qubits, options

    def run(self, dag: Any) -> Any:
        with quiet_deprecations():
            given = dag_to_circuit(dag)
        circuit = scheduled_circuit(
            given, self._device, self._qubits, self._noise, self.property_set
        )
        if self._order == "logical" and circuit.initial_layout is None:
            circuit.warn(
                "order='logical', but this pass manager sets no layout, and a pass cannot see an "
                "earlier one. For a transpiled circuit, use annotate or fidelity_stage."
            )
        noisy = NoisyCircuit(
            circuit, self._noise, self._psi0, self._order, self._options, self._target
        )
        note = circuit_annotation(noisy, self._quantiles)
        # The old dictionary may still be the caller's.
        dag.metadata = {**(dag.metadata or {}), "qfid": note}
        return dag


@contextmanager
def fidelity_stage(
    device: Device,
    noise: ControlNoise,
    *,
    scheduling: Literal["alap", "asap"] = "alap",
    **arguments: Any,
) -> Iterator[None]:
    """Within this block, `scheduling_method="qfid"` schedules circuits and then annotates them.

    Qiskit hands a stage plugin no arguments of the user's, so they are given here.

    Args:
        scheduling: `"alap"` or `"asap"`.
        **arguments: As in `AnnotateFidelity`.

    Examples:
        >>> import qfid_plugin as qf
        >>> from qiskit import QuantumCircuit, transpile
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qfid_plugin.qiskit import ControlNoise, Device, fidelity_stage
        >>> backend, circuit = GenericBackendV2(2, seed=1), QuantumCircuit(1)
        >>> _ = circuit.x(0)
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))
        >>> with fidelity_stage(Device.from_target(backend), noise):
        ...     done = transpile(circuit, backend, scheduling_method="qfid")
        >>> print(f"{done.metadata['qfid']['infidelity']:.6f}")
        0.004087
    """
    method = _checks.one_of("scheduling", scheduling, ("alap", "asap"))
    token = _STAGE.set((AnnotateFidelity(device, noise, **arguments), method))
    try:
        yield
    finally:
        _STAGE.reset(token)


class _NoteWaitingQubits(AnalysisPass):
    """After scheduling, a delay that the user wrote cannot be told from padding."""

    def run(self, dag: Any) -> None:
        waiting = {dag.find_bit(node.qargs[0]).index for node in dag.named_nodes("delay")}
        self.property_set[WAITING_BEFORE_SCHEDULING] = waiting


class FidelityStage(PassManagerStagePlugin):
    """The entry point of the stage."""

    def pass_manager(self, pass_manager_config: Any, optimization_level: int | None = None) -> Any:
        if (settings := _STAGE.get(None)) is None:
            raise ValueError(
                "scheduling_method='qfid' needs a device and its noise: transpile, or build the "
                "pass manager, inside `with qfid_plugin.qiskit.fidelity_stage(device, noise):`"
            )
        annotating, method = settings
        config = copy.copy(pass_manager_config)
        config.scheduling_method = method
        scheduler = PassManagerStagePluginManager().get_passmanager_stage(
            "scheduling", method, config, optimization_level
        )
        return PassManager([_NoteWaitingQubits()]) + scheduler + PassManager([annotating])
