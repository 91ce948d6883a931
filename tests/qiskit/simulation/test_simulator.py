"""Counts against closed forms and against the pulse-level model. Bounds are 4 standard errors."""

import importlib.util
import sys
from math import pi, tau

import numpy as np
import pytest
from circuit_reference import SEGMENTS
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import IfElseOp, Measure, Parameter, Reset
from qiskit.circuit import Instruction as QiskitInstruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.circuit.random import random_circuit
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties, Target
from scipy.linalg import expm

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, Simulator, estimate

pytest.importorskip("qiskit_aer")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
NANOSECONDS = {"rz": 0, "sx": 20, "x": 20, "rx": 20, "cz": 60, "cx": 60, "ecr": 60, "rzz": 40}
DRIFT = ControlNoise(amplitude=qf.QuasiStaticNoise(0.2 / pi))
QUIET = ControlNoise()


def chain(width, readout=0.0):
    target = Target(num_qubits=width, dt=1e-9)
    singles = [(qubit,) for qubit in range(width)]
    pairs = [pair for q in range(width - 1) for pair in ((q, q + 1), (q + 1, q))]
    gates = get_standard_gate_name_mapping()
    for name, length in NANOSECONDS.items():
        if places := singles if gates[name].num_qubits == 1 else pairs:
            stated = {place: InstructionProperties(length * 1e-9) for place in places}
            target.add_instruction(gates[name], stated)
    target.add_instruction(Measure(), {q: InstructionProperties(1e-6, readout) for q in singles})
    target.add_instruction(Reset(), {q: InstructionProperties(1e-6) for q in singles})
    target.add_instruction(gates["delay"], dict.fromkeys(singles))
    target.add_instruction(IfElseOp, name="if_else")
    return target


def built(width, *steps, bits=None):
    circuit = QuantumCircuit(width, width if bits is None else bits)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


def counts(simulator, circuit, shots=2000, **options):
    return simulator.run(circuit, shots=shots, seed_simulator=1, **options).result().get_counts()


def agrees(found, expected, other_error=0.0):
    shots = sum(found.values())
    for bits, probability in expected.items():
        error = np.hypot(np.sqrt(probability * (1 - probability) / shots), other_error)
        assert found.get(bits, 0) / shots == pytest.approx(probability, abs=4 * error + 1e-12)


FLIPS = built(1, *[("x", 0)] * 10, ("measure", 0, 0))
FLIPPED = (1 - np.exp(-2)) / 2


@pytest.mark.parametrize("method", ["automatic", "density_matrix", "matrix_product_state"])
def test_ten_x_gates_remember_their_error(method):
    agrees(counts(Simulator(chain(1), DRIFT), FLIPS, 1000, method=method), {"1": FLIPPED})


def test_a_noiseless_circuit_gives_its_state_in_its_registers():
    circuit = transpile(random_circuit(3, 3, 2, seed=4), target=chain(3), seed_transpiler=1)
    expected = Statevector(circuit).probabilities_dict()
    circuit.add_register(built(1).cregs[0])
    circuit.measure_all()
    result = Simulator(chain(3), QUIET).run(circuit, shots=4000, seed_simulator=1).result()
    agrees(result.get_counts(), {f"{bits} 0": p for bits, p in expected.items()})
    assert result.results[0].metadata["paths"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "lifetimes"),
    [
        ("statevector", {}),
        ("statevector", {"t1": 9e-6, "t2": 12e-6}),
        ("matrix_product_state", {"t1": 9e-6}),
    ],
)
def test_a_mirror_circuit_returns_as_often_as_the_pulse_level_model_says(method, lifetimes):
    steps = [("sx", [0, 1]), ("rz", 0.7, 1), ("ecr", 1, 0), ("rx", 0.9, 0), ("rzz", 0.8, 1, 0)]
    half = built(2, *steps, ("delay", 300, 0), ("cx", 0, 1), ("sx", 1), ("cz", 1, 0))
    circuit = half.compose(half.inverse())
    circuit.barrier()
    noise = ControlNoise(
        qf.QuasiStaticNoise(0.05),
        qf.OUFieldNoise(7e5, 5e-7),
        qf.WhiteNoise(200.0),
        shared="detuning",
        zz={(0, 1): 6e5},
    )
    device = Device(1e-9, [1e8] * 2, **lifetimes).with_gates(durations=chain(2))
    options = {"method": "sampled", "engine": "numpy", "ntraj": 600, "seeds": 1}
    pulses = estimate(circuit, device, noise, psi0="00", **options)
    circuit.measure([0, 1], [0, 1])
    assert 0.6 < pulses.mean[-1] < 0.9
    found = counts(Simulator(chain(2), noise, device=device), circuit, 1500, method=method)
    agrees(found, {"00": pulses.mean[-1]}, pulses.stderr[-1])


def test_a_qubit_that_waits_for_another_has_noise():
    steps = [("sx", 0), ("delay", 5000, 1), ("barrier",), ("sx", 0), ("measure", 0, 0)]
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(2e5))
    found = counts(Simulator(chain(2), noise), built(2, *steps, bits=1))
    agrees(found, {"1": (1 + np.exp(-0.5)) / 2})


def test_t1_and_t2_act_until_each_qubit_is_measured():
    device = Device(1e-9, [1e8] * 3, t1=50e-6, t2=40e-6)
    circuit = built(3, ("x", [0, 1]), ("sx", 2), ("delay", 50, [0, 2], "us"), ("sx", 2))
    circuit.measure(range(3), range(3))
    decayed, dephased = np.exp(-1), (1 + np.exp(-1.25)) / 2
    found = counts(Simulator(chain(3), QUIET, device=device), circuit)
    agrees(found, {"111": decayed * dephased, "110": (1 - decayed) * dephased})


def test_zz_with_an_unmeasured_neighbour_turns_the_phase():
    steps = [("x", 1), ("sx", 0), ("delay", 4000, 0), ("sx", 0), ("measure", 0, 0)]
    found = counts(Simulator(chain(3), ControlNoise(zz={(0, 1): 5e5})), built(3, *steps, bits=1))
    agrees(found, {"1": np.cos(1) ** 2})


def test_zz_outlasts_the_measurement_of_the_neighbour():
    steps = [("x", 1), ("measure", 1, 1), ("sx", 0), ("delay", 4000, 0), ("sx", 0)]
    circuit = built(2, *steps, ("measure", 0, 0))
    found = counts(Simulator(chain(2), ControlNoise(zz={(0, 1): 5e5})), circuit, 500)
    agrees(found, {"11": np.cos(1) ** 2, "10": np.sin(1) ** 2})


@pytest.mark.slow
def test_zz_stops_when_the_neighbour_decays():
    steps = [("x", 1), ("sx", 0), ("delay", 40, 0, "us"), ("sx", 0), ("measure", 0, 0)]
    device, zeta = Device(1e-9, [1e8] * 2, t1=[None, 50e-6]), 1e5
    exponent = -2e4 + 1j * zeta
    coherence = np.exp(exponent * 40e-6) + 2e4 * np.expm1(exponent * 40e-6) / exponent
    simulator = Simulator(chain(2), ControlNoise(zz={(0, 1): zeta}), device=device)
    agrees(counts(simulator, built(2, *steps, bits=1), 1000), {"1": (1 + coherence.real) / 2})


def test_telegraph_noise_is_not_taken_for_gaussian():
    circuit = built(1, ("sx", 0), ("delay", 4, 0, "ms"), ("sx", 0), ("measure", 0, 0))
    noise = ControlNoise(detuning=qf.TelegraphNoise(1e3, 300))
    agrees(counts(Simulator(chain(1), noise), circuit), {"1": 0.3527845784})


def test_every_recorded_path_gets_its_share_of_the_shots():
    recording = qf.RecordedNoise([0, 2e-3], [[0, 0], [0, 0], [pi * 1e3] * 2], kind="field")
    circuit = built(1, ("sx", 0), ("delay", 1, 0, "ms"), ("sx", 0), ("measure", 0, 0))
    result = Simulator(chain(1), ControlNoise(detuning=recording)).run(circuit, shots=100).result()
    assert result.get_counts() == {"1": 67, "0": 33}
    assert result.results[0].metadata["paths"] == 3


def test_a_path_outlives_a_measurement_and_a_reset():
    flips = [("x", 0)] * 10
    circuit = built(1, *flips, ("measure", 0, 0), ("reset", 0), *flips, ("measure", 0, 1), bits=2)
    both = (3 - 4 * np.exp(-2) + np.exp(-8)) / 8
    agrees(counts(Simulator(chain(1), DRIFT), circuit), {"11": both, "01": FLIPPED - both})


@pytest.mark.parametrize("noise", [QUIET, ControlNoise(amplitude=qf.QuasiStaticNoise(1e-6))])
def test_a_condition_acts_on_the_misread_bit(noise):
    circuit = built(2, ("measure", 0, 0), bits=3)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure([1, 0], [1, 2])
    simulator = Simulator(chain(2, readout=0.2), noise)
    agrees(counts(simulator, circuit), {"000": 0.8**3, "011": 0.2 * 0.8**2, "001": 0.2**2 * 0.8})
    assert counts(simulator, circuit, 50, readout_error=False) == {"000": 50}


def test_both_branches_and_their_spectators_see_one_path():
    # Qubit 1 is refocused in one branch only. Qubit 2 waits through either.
    circuit = built(3, ("sx", 0), ("measure", 0, 0), ("barrier",), ("sx", [1, 2]))
    circuit.delay(4000, 1)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.x(1)
        circuit.delay(4000, 1)
    with otherwise:
        circuit.rz(0, 1)
    circuit.sx([1, 2])
    circuit.measure([1, 2], [1, 2])
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1 / 8.04e-6))
    kept = (1 + np.exp(-0.5)) / 2
    expected = {"101": kept / 2, "001": (1 - kept) / 2, "110": kept**2 / 2}
    agrees(counts(Simulator(chain(3), noise), circuit), expected)


def test_nested_conditions_and_a_switch():
    circuit = built(3, ("sx", [0, 1]), ("measure", [0, 1], [0, 1]))
    with circuit.if_test((0, 1)), circuit.if_test((1, 0)):
        circuit.x(2)
    with circuit.switch(circuit.cregs[0]) as case, case(2):
        circuit.x(2)
    circuit.measure(2, 2)
    found = counts(Simulator(chain(3), ControlNoise(qf.QuasiStaticNoise(1e-5))), circuit, 400)
    assert set(found) == {"000", "101", "110", "011"}


def test_measurements_into_one_bit_keep_their_order():
    circuit = built(2, ("x", [0] * 3), ("measure", 0, 0), ("measure", 1, 0), ("x", 1), bits=1)
    assert counts(Simulator(chain(2), QUIET), circuit, 10) == {"0": 10}


def test_a_second_kind_of_measurement_has_its_own_error():
    target, second = chain(1), QiskitInstruction("measure_2", 1, 1, [])
    target.add_instruction(second, {(0,): InstructionProperties(5e-7, 0.3)})
    circuit = built(1, ("append", second, [0], [0]), ("measure", 0, 1), bits=2)
    agrees(counts(Simulator(target, QUIET), circuit, 1000), {"00": 0.7, "01": 0.3})


@pytest.mark.slow
def test_matrix_product_states_serve_a_wide_circuit():
    width, half = 40, built(40, ("rx", pi / 2, 0), *[("cx", q, q + 1) for q in range(39)])
    circuit = half.compose(built(width, ("barrier",), ("delay", 1, range(width), "ms")))
    circuit.compose(half.inverse(), inplace=True)
    circuit.measure(range(width), range(width))
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1e3 / width), shared=True)
    simulator = Simulator(chain(width), noise)
    with pytest.raises(ValueError, match="40 active qubits.*limit.*matrix_product_state"):
        simulator.run(circuit)
    found = counts(simulator, circuit, 300, method="matrix_product_state", shots_per_path=1)
    agrees(found, {"0" * width: (1 + np.exp(-0.5)) / 2})


def test_a_seed_reproduces_and_paths_are_counted():
    simulator = Simulator(chain(8), DRIFT, seed_simulator=5, shots=50, memory=True)
    result = simulator.run([FLIPS, FLIPS]).result()
    assert result.get_memory(0) != result.get_memory(1)
    assert result.get_memory(0) == simulator.run(FLIPS).result().get_memory()
    assert result.get_memory(0) != simulator.run(FLIPS, seed_simulator=6).result().get_memory()
    wide = built(8, ("x", range(8)), ("measure", range(8), range(8)))
    for circuit, options, paths in [
        (FLIPS, {}, 50),
        (FLIPS, {"shots_per_path": 7}, 8),
        (wide, {}, 13),
    ]:
        run = simulator.run(circuit, **options).result()
        assert (run.results[0].metadata["paths"], len(run.get_memory())) == (paths, 50)


def test_the_primitives_run_on_it():
    simulator, angle = Simulator(chain(2), DRIFT), Parameter("angle")
    sampler = BackendSamplerV2(backend=simulator, options={"seed_simulator": 1})
    agrees(sampler.run([FLIPS], shots=1000).result()[0].data.c.get_counts(), {"1": FLIPPED})
    circuit = built(2, *[("rx", angle, 1)] * 10, bits=0)
    estimator = BackendEstimatorV2(backend=simulator, options={"seed_simulator": 1})
    run = estimator.run([(circuit, SparsePauliOp("ZI"), [[pi], [0.9 * pi]])], precision=0.03)
    data = run.result()[0].data
    assert np.all(abs(data.evs - [np.exp(-2), -np.exp(-2 * 0.81)]) < 4 * data.stds)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["T2Ramsey", "T2Hahn"])
def test_qiskit_experiments_find_the_decay_that_was_put_in(name):
    library = pytest.importorskip("qiskit_experiments.library")
    sigma, memory, shots = 1e5, 20e-6, 500
    noise = ControlNoise(detuning=qf.OUFieldNoise(sigma, memory))
    simulator = Simulator(chain(2), noise)
    delays = np.linspace(2e-6, 20e-6, 7)
    settings = {"osc_freq": 1e5} if name == "T2Ramsey" else {}
    experiment = getattr(library, name)([1], delays, backend=simulator, **settings)
    data = experiment.run(analysis=None, shots=shots, seed_simulator=1).block_for_results().data()
    assert len(data) == len(delays)
    for point in data:
        x = (time := point["metadata"]["xval"]) / memory
        if name == "T2Ramsey":
            decay = np.exp(-((sigma * memory) ** 2) * (x - 1 + np.exp(-x)))
            ones = (1 + decay * np.cos(tau * 1e5 * time)) / 2
        else:
            decay = np.exp(-((sigma * memory) ** 2) * (x - 3 + 4 * np.exp(-x / 2) - np.exp(-x)))
            ones = (1 - decay) / 2
        agrees(point["counts"], {"1": ones}, 1 / shots)


def test_parameters_are_bound_as_in_aer():
    angle = Parameter("angle")
    circuit = built(1, ("rx", angle, 0), ("measure", 0, 0))
    job = Simulator(chain(1), QUIET).run(circuit, [{angle: [0, pi]}], shots=5)
    assert job.result().get_counts() == [{"0": 5}, {"1": 5}]


def test_a_pulse_that_misses_its_gate_warns():
    half = PulseProgram.from_arrays(1e-9, {"d0": [0.45] * 20})
    device = Device(1e-9, pi * 1e8).with_gates(pulses={"x": half})
    with pytest.warns(qf.AccuracyWarning, match="pulse of 'x' is 0.016 from that gate"):
        counts(Simulator(chain(1), DRIFT, device=device), FLIPS, 5)


def looping():
    circuit = built(1, ("measure", 0, 0))
    with circuit.while_loop((0, 1)):
        circuit.measure(0, 0)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "options", "message"),
    [
        ("x", {}, "must be a QuantumCircuit"),
        (built(1, ("x", 0)), {}, "measures nothing"),
        (built(2, ("swap", 0, 1)), {}, "'swap' on the qubits.*transpile"),
        (built(3, ("measure", 0, 0)), {}, "3 qubits, but backend only 2"),
        (built(1, ("rx", Parameter("a"), 0)), {}, "unbound parameters"),
        (looping(), {}, "while_loop of unknown length"),
        (FLIPS, {"shots": 0}, "shots must be at least 1"),
        (FLIPS, {"shots": 10**10}, "past the limit.*fewer shots"),
        (FLIPS, {"method": "stabilizer"}, "method must be one of"),
        (FLIPS, {"noise_model": 1}, r"no options \['noise_model'\]"),
        (FLIPS, {"meas_level": 1}, "meas_level must be 2"),
    ],
)
def test_bad_input_is_named(circuit, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Simulator(chain(2), DRIFT).run(circuit, **options)


def test_bad_arguments_are_refused_when_it_is_made():
    with pytest.raises(TypeError, match="backend must be"):
        Simulator("fez", DRIFT)
    with pytest.raises(TypeError, match="noise must be a ControlNoise"):
        Simulator(chain(1), qf.WhiteNoise(1))
    with pytest.raises(ValueError, match="noise on 5 matches no channel or qubit"):
        Simulator(chain(1), ControlNoise(detuning={5: qf.WhiteNoise(1)}))


def test_without_aer_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit_aer", None)
    spec = importlib.util.find_spec(Simulator.__module__)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    with pytest.raises(ImportError, match=r"needs Aer.*\.\[circuits\]"):
        module.Simulator(chain(1), DRIFT)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_real_snapshot_with_one_bad_qubit_runs_a_scheduled_circuit():
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeKingston()
    simulator = Simulator(backend, QUIET, device=Device.from_target(backend, relaxation=True))
    lifetime = backend.target.qubit_properties[3].t1
    wait = ("delay", round(lifetime / backend.dt), 0)
    circuit = built(1, ("x", 0), wait, ("measure", 0, 0))
    circuit = transpile(circuit, simulator, initial_layout=[3], scheduling_method="alap")
    agrees(counts(simulator, circuit, readout_error=False), {"1": np.exp(-1)})


def test_only_the_light_cone_is_simulated():
    steps = [("rx", 1.0, range(40)), *[("cx", q, q + 1) for s in (0, 1) for q in range(s, 39, 2)]]
    run = Simulator(chain(40), QUIET).run(
        built(40, *steps, ("measure", 20, 0), bits=1), shots=4000, seed_simulator=1
    )
    assert run.result().results[0].metadata["qubits"] == [18, 19, 20, 21]
    # The bit is the parity of the qubits 18, 19 and 20.
    agrees(run.result().get_counts(), {"0": (1 + np.cos(1) ** 3) / 2})


def test_gates_outside_the_light_cone_still_take_their_time():
    steps = [("sx", 0), *[("x", 1)] * 250, ("barrier",), ("sx", 0), ("measure", 0, 0)]
    simulator = Simulator(chain(2), ControlNoise(detuning=qf.QuasiStaticNoise(2e5)))
    result = simulator.run(built(2, *steps, bits=1), shots=2000, seed_simulator=1).result()
    assert result.results[0].metadata["qubits"] == [0]
    agrees(result.get_counts(), {"1": (1 + np.exp(-0.5)) / 2})


def test_zz_brings_in_the_light_cone_of_a_neighbour():
    steps = [("x", 2), ("cx", 2, 1), ("sx", 0), ("delay", 4000, 0), ("sx", 0), ("measure", 0, 0)]
    circuit = built(4, *steps, ("delay", 5000, 3), ("cx", 3, 2), bits=1)
    simulator = Simulator(chain(4), ControlNoise(zz={(0, 1): 5e5}))
    result = simulator.run(circuit, shots=2000, seed_simulator=1).result()
    assert result.results[0].metadata["qubits"] == [0, 1, 2]
    agrees(result.get_counts(), {"1": np.cos(5e5 * 3.98e-6 / 2) ** 2})


def test_named_measurements_and_resets_run():
    fast, both = (QiskitInstruction(name, 1, 1, []) for name in ("measure_fast", "measure_reset"))
    steps = [("x", 0), ("append", fast, [0], [0]), ("append", both, [0], [1]), ("measure", 0, 2)]
    assert counts(Simulator(chain(1), QUIET), built(1, *steps, bits=3), 5) == {"011": 5}
    own = built(1, ("h", 0), ("measure", 0, 0)).to_instruction().copy("measure_x")
    with pytest.raises(ValueError, match="'measure_x'.*Transpile"):
        counts(Simulator(chain(1), QUIET), built(1, ("append", own, [0], [0])))


def test_runtimes_measurements_run():
    library = pytest.importorskip("qiskit_ibm_runtime.circuit")
    fast, both = library.MidCircuitMeasure("measure_fast"), library.MeasureReset()
    steps = [("x", 0), ("append", fast, [0], [0]), ("append", both, [0], [1]), ("measure", 0, 2)]
    assert counts(Simulator(chain(1), QUIET), built(1, *steps, bits=3), 5) == {"011": 5}


def test_h_is_one_quarter_turn_as_long_as_sx():
    circuit = built(1, ("h", 0), ("z", 0), ("h", 0), ("measure", 0, 0))
    assert counts(Simulator(chain(1), QUIET), circuit, 20) == {"1": 20}
    noise = ControlNoise(amplitude=qf.QuasiStaticNoise(1 / pi))
    agrees(counts(Simulator(chain(1), noise), circuit), {"1": (1 + np.exp(-0.5)) / 2})


@pytest.mark.slow
def test_a_wide_ghz_state_runs_on_a_real_backend():
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeSherbrooke()
    ghz = built(50, ("h", 0), *[("cx", q, q + 1) for q in range(49)])
    ghz.measure(range(50), range(50))
    circuit = transpile(ghz, backend, seed_transpiler=1)
    simulator = Simulator(backend, QUIET, method="matrix_product_state", readout_error=False)
    found = counts(simulator, circuit, 200)
    assert set(found) == {"0" * 50, "1" * 50}
    agrees(found, {"0" * 50: 0.5})


@pytest.mark.parametrize("limit", [{"max_bond_dimension": 2}, {"truncation_threshold": 0.05}])
def test_a_truncated_matrix_product_state_warns(limit):
    options = {f"matrix_product_state_{name}": value for name, value in limit.items()}
    simulator = Simulator(chain(6), DRIFT, method="matrix_product_state", **options)
    ladder, read = [("cx", q, q + 1) for q in range(5)], ("measure", range(6), range(6))
    with pytest.warns(qf.AccuracyWarning, match="truncated.*discards a weight"):
        counts(simulator, built(6, *[("rx", 0.9, range(6)), *ladder] * 4, read), 5)
    counts(Simulator(chain(6), QUIET, **simulator.options), built(6, ("sx", 0), *ladder, read), 5)


def test_paths_with_many_shots_are_independent():
    noise, device = ControlNoise(qf.QuasiStaticNoise(1e-6)), Device(1e-9, 1e8, t1=50e-6)
    circuit = built(1, ("x", 0), ("delay", 35, 0, "us"), ("measure", 0, 0))
    simulator = Simulator(chain(1), noise, device=device, memory=True, seed_simulator=1)
    result = simulator.run(circuit, shots=20000, shots_per_path=10000).result()
    assert result.results[0].metadata["paths"] == 2
    signs = 2 * np.array(result.get_memory(), dtype=float) - 1
    # No shift makes one path's shots repeat the other's. Of so many, one may reach 5 errors.
    assert abs(np.correlate(signs[::2], signs[1::2], "full")).max() < 5 * 100
    agrees(result.get_counts(), {"1": np.exp(-0.7)})


def test_a_mistyped_parameter_is_named():
    circuit = built(1, ("rx", Parameter("angle"), 0), ("measure", 0, 0))
    with pytest.raises(ValueError, match=r"parameter_binds has \['angel'\]"):
        Simulator(chain(1), QUIET).run(circuit, [{"angel": [1]}])


# The counts below come from the higher orders within gates.
RABI = pi / 20e-9


def steady(detuning, since=0.0):
    times = np.array([0, since, 1e-4] if since else [0, 1e-4])
    return qf.RecordedNoise(times, [detuning * np.maximum(times - since, 0)], kind="phase")


def flipped(detuning, pulses):
    """Rabi's formula: each π pulse overshoots by the factor √(1 + δ²/Ω²)."""
    rate = np.hypot(RABI, detuning)
    return (RABI / rate * np.sin(rate * pulses * 10e-9)) ** 2


@pytest.mark.slow
def test_a_long_train_of_pulses_under_static_noise():
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    expected = weights @ flipped(tau * 500e3 * nodes, 200) / weights.sum()
    simulator = Simulator(chain(1), ControlNoise(detuning=qf.QuasiStaticNoise(tau * 500e3)))
    agrees(counts(simulator, built(1, *[("x", 0)] * 200, ("measure", 0, 0)), 3000), {"1": expected})


@pytest.mark.slow
@pytest.mark.parametrize("place", ["first", "after the noise sets in", "in a branch"])
def test_a_train_of_pulses_keeps_the_second_order_of_a_detuning(place):
    circuit, train, since = built(1), built(1, *[("x", 0)] * 40), 0.0
    if place == "in a branch":
        circuit.measure(0, 0)
        circuit.if_test((0, 0), train, [0], [0])
    else:
        since = 0.0 if place == "first" else 1e-6
        circuit.delay(round(since * 1e9), 0)
        circuit.compose(train, inplace=True)
    circuit.measure(0, 0)
    simulator = Simulator(chain(1), ControlNoise(detuning=steady(tau * 1.5e6, since)))
    agrees(counts(simulator, circuit, 4000), {"1": flipped(tau * 1.5e6, 40)})


def test_pulses_on_both_qubits_keep_the_second_order_of_zz():
    zz, pulses = tau * 2e6, 24
    H = SparsePauliOp(["XI", "IX"], RABI / 2).to_matrix() + zz * np.diag([0, 0, 0, 1])
    final = abs(expm(-20e-9j * pulses * H)[:, 0]) ** 2
    circuit = built(2, *[("x", [0, 1])] * pulses, ("measure", [0, 1], [0, 1]))
    found = counts(Simulator(chain(2), ControlNoise(zz={(0, 1): zz})), circuit, 40_000)
    agrees(found, {f"{bits:02b}": p for bits, p in enumerate(final)})


@pytest.mark.slow
@pytest.mark.parametrize("gate", ["cx", "ecr"])
def test_two_qubit_gates_keep_their_second_order(gate):
    noise = ControlNoise(detuning=steady(tau * 1e6), shared=True)
    shift = tau * 1e6 * np.diag([0, 1, 1, 2])
    state = expm(-1j * (np.kron(np.eye(2), SEGMENTS["x"][0][1]) + 20e-9 * shift))[:, 0]
    for share, generator in SEGMENTS[gate] * 24:
        state = expm(-1j * (generator + share * 60e-9 * shift)) @ state
    circuit = built(2, ("x", 0), *[(gate, 0, 1)] * 24, ("measure", [0, 1], [0, 1]))
    found = counts(Simulator(chain(2), noise), circuit, 40_000)
    agrees(found, {f"{bits:02b}": p for bits, p in enumerate(abs(state) ** 2)})


def test_noise_as_strong_as_the_drive_is_followed():
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    simulator = Simulator(chain(1), ControlNoise(detuning=qf.QuasiStaticNoise(5e7)))
    agrees(counts(simulator, FLIPS), {"1": weights @ flipped(5e7 * nodes, 10) / weights.sum()})


def test_terms_that_cannot_be_followed_give_a_warning_with_their_size(monkeypatch):
    monkeypatch.setattr("qfid_plugin.qiskit.simulation.slicing._SPARE_SECONDS", 0)
    monkeypatch.setattr("qfid_plugin.qiskit.simulation.slicing._SLOWDOWN", 1)
    simulator = Simulator(chain(1), ControlNoise(detuning=steady(tau * 1.5e6)))
    with pytest.warns(qf.AccuracyWarning, match="A probability may be off by up to") as caught:
        found = counts(simulator, built(1, *[("x", 0)] * 40, ("measure", 0, 0)))
    stated = float(str(caught[0].message).split("up to ")[1].split(",")[0])
    assert abs(found.get("1", 0) / 2000 - flipped(tau * 1.5e6, 40)) < stated
    # Each pulse has a second term of (δt/2)²/π, and the bound allows √3 for random noise.
    assert stated == pytest.approx(3**0.5 * 40 * (tau * 1.5e6 * 10e-9) ** 2 / pi, rel=0.05)
