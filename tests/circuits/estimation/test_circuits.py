import io
from importlib.util import find_spec
from math import pi, tau

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Statevector
from qiskit.transpiler import CouplingMap, PassManager

import qfid_plugin as qf
from qfid_plugin.pulses.device.default_shapes import SHAPES
from qfid_plugin.qiskit import (
    AnnotateFidelity,
    ControlNoise,
    Device,
    PulseProgram,
    annotate,
    draw,
    estimate,
    fidelity_stage,
    noiseless_gate,
    to_program,
    to_sse,
)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
DURATIONS = dict.fromkeys(["cx", "cz", "ecr", "rzz"], 60e-9) | {"x": 20e-9, "sx": 20e-9}
DEVICE = Device(1e-9, [pi * 1e8] * 8).with_gates(durations=DURATIONS)
TRANSMONS = Device(
    1e-9,
    tau * 50e6,
    frequencies=[tau * 5.1e9, tau * 5.0e9],
    anharmonicities=-tau * 330e6,
    couplings={(0, 1): tau * 2e6},
    controls={"u0": (0, 1)},
).with_gates(durations=DURATIONS)
AMPLITUDE = ControlNoise(amplitude=qf.QuasiStaticNoise(0.2 / pi))


def built(width, *steps):
    circuit = QuantumCircuit(width, width)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


def ten_x_fidelity(count=10):
    return (1 + np.exp(-((0.2 * count) ** 2) / 2)) / 2


def test_one_realisation_runs_through_ten_x_gates():
    circuit = built(1, *[("x", 0)] * 10, ("measure", 0, 0))
    note = annotate(circuit, DEVICE, AMPLITUDE, psi0="0").metadata["qfid"]
    assert note["mean"] == pytest.approx(ten_x_fidelity(), abs=1e-9)
    assert note["pulses"] == {"default": ["x"]}
    assert len(note["instructions"]) == 10
    assert circuit.metadata == {}


def test_an_echo_restores_what_two_delays_lose():
    noise, plus = ControlNoise(detuning=qf.QuasiStaticNoise(5e5)), Statevector.from_label("+")
    wait = ("delay", 2, 0, "us")
    plain = estimate(built(1, wait, ("delay", 2000, 0)), DEVICE, noise, psi0=plus)
    assert plain.mean[-1] == pytest.approx((1 + np.exp(-2)) / 2, abs=1e-9)
    echo = estimate(built(1, wait, ("x", 0), wait), DEVICE, noise, psi0=plus, seeds=1, ntraj=64)
    assert echo.mean[-1] > 0.9999


@pytest.mark.parametrize("device", [DEVICE, TRANSMONS])
@pytest.mark.parametrize("name", SHAPES)
def test_default_shapes_are_exact_in_turned_frames(name, device):
    gate = get_standard_gate_name_mapping()[name]
    gate = gate.base_class(*[-0.7, 1.9, 0.4][: len(gate.params)])
    circuit = built(2, ("rz", 0.3, 0), ("rz", 1.1, 1), ("append", gate, [1, 0][: gate.num_qubits]))
    assert np.allclose(noiseless_gate(circuit, device), Operator(circuit).data, atol=1e-9)


@pytest.mark.parametrize(("width", "entangler"), [(2, "cx"), (3, "ecr"), (4, "cz"), (4, "ecr")])
def test_transpiled_random_circuits_are_reproduced(width, entangler):
    backend = GenericBackendV2(width, [entangler, "id", "rz", "sx", "x"], seed=width)
    circuit = transpile(random_circuit(width, 4, 2, seed=width), backend, seed_transpiler=1)
    gate = noiseless_gate(circuit, Device.from_target(backend), qubits=range(width))
    assert np.allclose(gate, Operator(circuit).data, atol=1e-8)
    assert np.allclose(gate[:, 0], Statevector(circuit).data, atol=1e-8)


def test_amplitude_noise_on_a_pair_follows_its_first_qubit():
    process, circuit = qf.QuasiStaticNoise(0.1), built(2, ("rzz", 1.0, 1, 0))
    result = estimate(circuit, DEVICE, ControlNoise(amplitude={1: process}))
    assert result.infidelity[-1] == pytest.approx(0.4 * (1 - np.exp(-0.005)))
    with pytest.warns(UserWarning, match="None of the noise acts"):
        assert estimate(circuit, DEVICE, ControlNoise(amplitude={0: process})).mean[-1] == 1


def test_a_table_pulse_equals_the_default_shape_that_it_samples():
    def pulse(qubits):
        return PulseProgram.from_arrays(1e-9, {f"d{qubits[0]}": [0.25] * 20})

    circuit = built(2, ("sx", 0), ("rz", 0.8, 0), ("cx", 0, 1), ("sx", 1), ("sx", 0))
    noise = ControlNoise(qf.QuasiStaticNoise(0.003), qf.OUFieldNoise(5e4, 1e-7), qf.WhiteNoise(10))
    own, default = (
        annotate(circuit, device, noise, psi0="00", target=Operator(circuit)).metadata["qfid"]
        for device in (DEVICE.with_gates(pulses={"sx": pulse}), DEVICE)
    )
    assert own["pulses"]["table"] == ["sx"]
    assert own["target_infidelity"] < 1e-12
    assert own["infidelity"] == pytest.approx(default["infidelity"], rel=1e-3)


def test_default_shapes_beside_samples_keep_the_couplings_and_say_so():
    faint = PulseProgram.from_arrays(1e-9, {"u0": [1e-9]})
    device = TRANSMONS.with_gates(pulses={"faint": faint})
    circuit = built(2, ("sx", 0), ("rz", 0.5, 1), ("ecr", 0, 1), ("sx", 1))
    ideal = Operator(circuit)
    circuit.append(Gate("faint", 2, []), [0, 1])
    with pytest.warns(qf.AccuracyWarning, match="couplings stay on"):
        note = annotate(circuit, device, ControlNoise(), target=ideal).metadata["qfid"]
    assert 1e-7 < note["target_infidelity"] < 1e-3
    shifts = [s for s in to_program(circuit, device).instructions if s.kind == "shift_phase"]
    assert {(s.channel, s.value) for s in shifts} == {("d1", -0.5), ("u0", -0.5)}


@pytest.mark.skipif(not find_spec("qiskit.pulse"), reason="needs Qiskit 1.4")
def test_calibrations_of_the_backend_and_of_the_circuit():
    from qiskit import pulse
    from qiskit.providers.fake_provider import Fake7QPulseV1

    device = Device.from_backend(Fake7QPulseV1(), envelope="ibm")
    circuit = built(1, ("sx", 0), ("rz", 0.7, 0), ("sx", 0))
    note = annotate(circuit, device, ControlNoise(), target=Operator(circuit)).metadata["qfid"]
    assert note["pulses"] == {"backend": ["sx"], "virtual": ["rz"]}
    assert note["target_infidelity"] < 2e-3
    own = pulse.Schedule(pulse.Play(pulse.Constant(16, 0.1), pulse.DriveChannel(0)))
    circuit.add_calibration("sx", [0], own)
    assert to_program(circuit, device).duration == 32


def test_a_converted_circuit_survives_a_file(tmp_path):
    circuit = built(2, ("sx", 0), ("rz", 0.4, 0), ("ecr", 0, 1))
    to_program(circuit, TRANSMONS).save(tmp_path / "c.json")
    gate = noiseless_gate(PulseProgram.load(tmp_path / "c.json"), TRANSMONS)
    assert np.allclose(gate, Operator(circuit).data, atol=1e-9)


def test_barriers_and_delays_set_the_times():
    circuit = built(2, ("x", 0), ("barrier",), ("delay", 5, 1, "ns"), ("x", 1), ("measure", 1, 1))
    circuit.delay(900, 0)
    spans = {span[:3] for span in to_program(circuit, DEVICE).spans}
    assert spans == {("x", 0, 20), ("delay", 20, 25), ("x", 25, 45), ("delay", 20, 45)}


@pytest.mark.parametrize("scheduling", ["alap", "asap"])
def test_the_stage_schedules_and_annotates_on_127_qubits(scheduling):
    backend = GenericBackendV2(127, coupling_map=CouplingMap.from_line(127), seed=1)
    device = Device.from_target(backend)
    circuit = built(2, ("x", 0), ("sx", 1), ("barrier", 1), ("sx", 1), ("cx", 0, 1))
    circuit.measure([0, 1], [0, 1])
    noise = ControlNoise(detuning={(90, 91): qf.QuasiStaticNoise(1e4)})
    with fidelity_stage(device, noise, scheduling=scheduling):
        done = transpile(circuit, backend, initial_layout=[91, 90], scheduling_method="qfid")
    note, again = done.metadata["qfid"], annotate(done, device, noise).metadata["qfid"]
    assert note["qubits"] == again["qubits"] == [90, 91]
    assert note["infidelity"] == pytest.approx(again["infidelity"])
    stated = {item.name: t for item, t in zip(done.data, done.op_start_times, strict=True)}
    starts = {row["label"]: row["start"] for row in note["instructions"]}
    assert (starts["x"], starts["cx"]) == (stated["x"], stated["cx"])
    assert (starts["x"] > 0) == (scheduling == "alap")
    with pytest.raises(ValueError, match="fidelity_stage"):
        transpile(circuit, backend, scheduling_method="qfid")


def test_the_pass_annotates_each_of_a_batch_and_survives_qpy():
    circuits = [built(1, *[("x", 0)] * count) for count in (1, 3)]
    circuits[0].metadata = {"mine": 1}
    manager, file = PassManager([AnnotateFidelity(DEVICE, AMPLITUDE, psi0="0")]), io.BytesIO()
    qpy.dump(manager.run(circuits), file)
    loaded = qpy.load(io.BytesIO(file.getvalue()))
    means = [circuit.metadata["qfid"]["mean"] for circuit in loaded]
    assert means == pytest.approx([ten_x_fidelity(1), ten_x_fidelity(3)])
    assert loaded[0].metadata["mine"] == 1
    assert [circuit.metadata for circuit in circuits] == [{"mine": 1}, {}]


def test_a_large_circuit_agrees_with_the_full_solvers():
    circuit = built(4, ("sx", range(4)), ("cz", 0, 1), ("cx", 2, 3), ("rz", 1, 1), ("x", 1))
    noise = ControlNoise(qf.QuasiStaticNoise(0.004), qf.OUFieldNoise(1e5, 1e-7))
    note = annotate(circuit, DEVICE, noise).metadata["qfid"]
    full = estimate(to_program(circuit, DEVICE), DEVICE, noise, qubits="active")
    assert note["infidelity"] == pytest.approx(full.infidelity[-1], rel=1e-3)
    assert note["lindblad_method"] == "first order"
    assert note["lindblad"] == pytest.approx(full.lindblad[-1], abs=note["lindblad_error"])
    for row in note["instructions"]:
        ends = np.interp([row["start"], row["stop"]], full.times * 1e9, full.infidelity)
        assert row["infidelity_change"] == pytest.approx(ends[1] - ends[0], rel=5e-3)


def conditional():
    circuit = built(2, ("measure", 0, 0))
    with circuit.if_test((0, 1)):
        circuit.x(1)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (built(1, ("measure", 0, 0), ("x", 0)), "mid-circuit"),
        (built(1, ("x", 0), ("reset", 0)), "'reset'"),
        (conditional(), "control flow"),
        (built(1, ("rx", Parameter("a"), 0)), r"unbound parameters \['a'\]"),
        (built(2, ("swap", 0, 1)), "'swap' on the qubits"),
        (built(1, ("append", Gate("x", 1, []), [0])), "no default shape"),
        (built(2, ("cz", 0, 1)), "no duration for the gate 'cz'"),
        (built(3, ("x", 2)), "which device lacks"),
    ],
)
def test_what_cannot_be_played_is_named(circuit, message):
    with pytest.raises(ValueError, match=message):
        estimate(circuit, Device(1e-9, [1e8, 1e8]), AMPLITUDE)


def test_a_large_circuit_under_strong_noise_is_sampled():
    pytest.importorskip("numba")
    # The qubits never meet, so the process fidelity is the product of their own.
    steps = [("x", range(4)), ("rz", 1, range(4)), ("x", range(4))]
    noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.2))
    with pytest.warns(UserWarning, match="shares are rough"):
        note = annotate(built(4, *steps), DEVICE, noise, seeds=1, ntraj=512).metadata["qfid"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    half = pi / 2 * 0.2 * nodes
    process = weights @ (np.cos(half) ** 2 - np.cos(1) * np.sin(half) ** 2) ** 2 / np.sqrt(tau)
    assert note["method"] == "sampled"
    assert note["mean"] == pytest.approx((16 * process**4 + 1) / 17, abs=4 * note["stderr"])
    assert list(note["shares"].values()) == pytest.approx([0.25] * 4)


def test_virtual_gates_alone_lose_nothing():
    note = annotate(built(4, ("rz", 1, range(4))), DEVICE, AMPLITUDE).metadata["qfid"]
    assert (note["mean"], note["duration"]) == (1, 0)


def test_qutip_plays_a_circuit_and_it_can_be_drawn():
    circuit = built(2, ("sx", 0), ("rz", 0.4, 0), ("ecr", 0, 1), ("rz", 1, 1), ("sx", 1))
    sse = to_sse(circuit, DEVICE, AMPLITUDE)
    start = qutip.basis([2, 2], [0, 0])
    final = qutip.sesolve(sse.H, start, sse.tlist, options=sse.options).states[-1]
    assert np.allclose((sse.final_frame * final).full().ravel(), Statevector(circuit), atol=1e-5)
    axes = draw(circuit, DEVICE, ControlNoise(qf.QuasiStaticNoise(1e-3)))
    assert [ax.get_ylabel() for ax in axes[:-1]] == ["d0", "d1"]
    plt.close(axes[0].figure)


def test_a_target_gives_no_drive_strength_for_samples():
    backend = GenericBackendV2(2, seed=1)
    pulse = PulseProgram.from_arrays(backend.dt, {"d0": [0.1]})
    device = Device.from_target(backend).with_gates(pulses={("x", 0): pulse})
    with pytest.raises(ValueError, match="strength device does not give"):
        estimate(built(1, ("x", 0)), device, AMPLITUDE)


DETUNING = ControlNoise(detuning=qf.QuasiStaticNoise(tau * 2e3))


def test_scheduled_delays_are_in_the_backends_ticks_on_any_device():
    backend, circuit = GenericBackendV2(2, seed=1), QuantumCircuit(1)
    circuit.delay(2, 0, unit="us")
    scheduled = transpile(circuit, backend, scheduling_method="alap")
    program = to_program(scheduled, DEVICE.with_gates(durations=backend))
    assert program.duration * program.dt == pytest.approx(2e-6, rel=1e-3)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("measured", [False, True])
def test_padding_is_left_out_when_a_second_pass_manager_loses_the_layout(measured):
    backend, bell = GenericBackendV2(5, seed=1), built(2, ("h", 0), ("cx", 0, 1))
    if measured:
        bell.measure_all()
    device = Device.from_target(backend)
    scheduled = transpile(bell, backend, scheduling_method="alap", seed_transpiler=1)
    expected = annotate(scheduled, device, DETUNING).metadata["qfid"]
    note = PassManager([AnnotateFidelity(device, DETUNING)]).run(scheduled).metadata["qfid"]
    assert (note["qubits"], note["mean"]) == (expected["qubits"], pytest.approx(expected["mean"]))


def test_a_barrier_waits_for_a_measurement():
    circuit = built(2, ("measure", 0, 0), ("barrier",), ("sx", 1))
    assert to_program(circuit, DEVICE.with_gates(durations={"measure": 1e-6})).duration == 1020


@pytest.mark.parametrize("method", ["auto", "clifford", "statevector"])
def test_noise_stops_when_a_qubit_is_read_out(method):
    if method == "clifford":
        pytest.importorskip("stim")
    device = Device(1e-8, [1e8, 1e8], t1=[None, 50e-6]).with_gates(durations=DURATIONS)
    circuit = built(2, ("x", 1), ("measure", 1, 1), ("delay", 5000, 0), ("measure", 0, 0))
    result = estimate(circuit, device, ControlNoise(), psi0="zeros", method=method)
    # Only the flip itself decays, at the mean of sin⁴ over its 20 ns.
    assert result.infidelity[-1] == pytest.approx(3 / 8 * 20e-9 / 50e-6, rel=2e-3)


def test_shared_noise_goes_on_for_the_qubits_that_are_not_read_out_yet():
    circuit = built(2, ("delay", 100, 1), ("measure", 1, 1), ("delay", 1000, 0), ("measure", 0, 0))
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1e6), shared=True)
    bell, expected = np.array([1, 0, 0, 1]) / np.sqrt(2), (1 - np.exp(-(1.1**2) / 2)) / 2
    result = estimate(circuit, DEVICE, noise, psi0=bell, seeds=1)
    assert result.infidelity[-1] == pytest.approx(expected, abs=4 * result.stderr[-1] + 1e-9)
    ((operator, _),) = to_sse(circuit, DEVICE, noise).noise_ops
    assert [operator(t).tr() for t in (5e-8, 5e-7)] == pytest.approx([4, 2])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_layout_that_reorders_psi0_warns():
    backend, circuit = GenericBackendV2(2, seed=1), built(2, ("cx", 0, 1))
    device = Device.from_target(backend)
    with fidelity_stage(device, AMPLITUDE, psi0="01"):
        transpile(circuit, backend, scheduling_method="qfid", initial_layout=[0, 1])
        with pytest.warns(UserWarning, match="changed their order"):
            transpile(circuit, backend, scheduling_method="qfid", initial_layout=[1, 0])
    swapped = transpile(circuit, backend, initial_layout=[1, 0])
    listed = estimate(swapped, device, AMPLITUDE, psi0="01", qubits=[1, 0]).infidelity[-1]
    assert listed > 1e-3
    for psi0 in ("01", Statevector.from_label("01")):
        logical = estimate(swapped, device, AMPLITUDE, psi0=psi0, order="logical")
        assert logical.infidelity[-1] == pytest.approx(listed)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("method", ["auto", "statevector"])
@pytest.mark.parametrize("layout", [[1, 0], [0, 2], [3, 1]])
def test_a_logical_target_follows_layout_and_routing(layout, method):
    backend = GenericBackendV2(4, coupling_map=CouplingMap.from_line(4), seed=1)
    device, bell = Device.from_target(backend), built(2, ("h", 0), ("cx", 0, 1), ("s", 1))
    done = transpile(bell, backend, initial_layout=layout, optimization_level=1, seed_transpiler=1)

    def distance(target, **arguments):
        note = annotate(done, device, ControlNoise(), target=target, method=method, **arguments)
        return note.metadata["qfid"]["target_infidelity"]

    assert distance(Operator(bell), order="logical") < 1e-12
    assert distance(Operator(bell), order="logical", psi0="01") < 1e-12
    assert distance(np.eye(4), order="logical", psi0="zeros") == pytest.approx(0.5)
    if layout == [1, 0]:
        with pytest.warns(UserWarning, match="order='logical'"):
            assert distance(Operator(bell)) > 0.5
    else:
        with pytest.raises(ValueError, match="order='logical'"):
            distance(Operator(bell))


def test_logical_order_counts_the_qubits_that_stay_idle():
    circuit, noise = built(3, ("x", 2)), ControlNoise(detuning={0: qf.QuasiStaticNoise(5e7)})
    result = estimate(circuit, DEVICE, noise, psi0=Statevector.from_label("00+"), order="logical")
    assert result.infidelity[-1] == pytest.approx((1 - np.exp(-0.5)) / 2)
    with pytest.raises(ValueError, match="each of the 3 logical qubits"):
        estimate(circuit, DEVICE, noise, psi0="1", order="logical")
    with pytest.raises(ValueError, match="order must be one of"):
        estimate(circuit, DEVICE, noise, order="virtual")


def test_a_pulse_that_is_not_its_gate_warns():
    half = DEVICE.with_gates(pulses={"x": PulseProgram.from_arrays(1e-9, {"d0": [0.25] * 20})})
    with pytest.warns(UserWarning, match="already 0.33 from the circuit's gates"):
        estimate(built(1, ("x", 0)), half, AMPLITUDE)


def test_a_target_can_be_cut_to_some_qubits():
    backend = GenericBackendV2(3, seed=1)
    assert Device.from_target(backend, [0, 2], relaxation=True).qubits == (0, 2)
    with pytest.raises(ValueError, match="qubits has 3"):
        Device.from_target(backend, [3])


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["auto", "weak", "quasistatic", "sampled", "statevector", "clifford"]
)
def test_simultaneous_gates_of_unequal_length_stay_distinct(method):
    if method == "clifford":
        pytest.importorskip("stim")
    lengths, sigma, ntraj = np.array([20e-9, 30e-9]), 1e6, 20_000
    circuit = built(2, ("x", [0, 1]), ("delay", 40, [0, 1], "ns"))
    device, noise = Device(1e-9, pi / lengths), ControlNoise(detuning=qf.QuasiStaticNoise(sigma))
    # Rabi's formula for each qubit. The wait adds only a phase to each outcome.
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    speeds = np.hypot(1, sigma * nodes[:, None] * lengths / pi)
    flipped = weights @ (np.sin(pi / 2 * speeds) / speeds) ** 2 / weights.sum()
    expected = 1 - flipped.prod()
    assert expected == pytest.approx(1.32e-4, abs=5e-7)

    options = {"psi0": "zeros", "method": method, "ntraj": ntraj, "seeds": 1}
    options |= {"engine": "numpy"} if method == "sampled" else {}
    result = estimate(circuit, device, noise, **options)
    assert abs(result.infidelity[-1] - expected) < 1e-3 * expected + 4 * result.stderr[-1]
    target = Operator.from_label("XX")
    note = annotate(circuit, device, noise, target=target, **options).metadata["qfid"]
    assert note["infidelity"] == pytest.approx(result.infidelity[-1])
    assert note["target_infidelity"] < 1e-12
