"""`expect` against closed forms and a master equation, and its arguments."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from circuit_reference import quadrature
from observable_reference import DT, DURATIONS, LossyCircuit
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, expect

QUIET = ControlNoise()


def device(width, **losses):
    return Device(DT, [1e8] * width, **losses).with_gates(durations=DURATIONS)


def on(letters, qubits, width):
    return SparsePauliOp.from_sparse_list([(letters, qubits, 1)], width)


def kicked_ising(width, steps):
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(0.7, range(width))
        for first in [*range(0, width - 1, 2), *range(1, width - 1, 2)]:
            circuit.rzz(-1.1, first, first + 1)
        circuit.barrier()
    return circuit


def ramsey(width, samples):
    circuit = QuantumCircuit(width)
    circuit.sx(range(width))
    circuit.delay(samples, range(width))
    return circuit


@pytest.mark.slow
@pytest.mark.parametrize("losses", [{}, {"t1": [3e-6] * 3, "t2": [2e-6] * 3}])
def test_mean_and_spread_under_quasistatic_noise(losses):
    circuit, zz, ntraj = kicked_ising(3, 2), {(0, 1): 1e6}, 4000
    observables = [SparsePauliOp(["IIZ", "ZII"]), SparsePauliOp("XYI")]
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(2e6), shared=True, zz=zz)
    result = expect(circuit, observables, device(3, **losses), noise, ntraj=ntraj, seeds=1)
    nodes, weights = quadrature([2e6], order=7)
    fields = [{("detuning", qubit): node for qubit in range(3)} for node in nodes]
    played = LossyCircuit(circuit)
    values = np.array([played.values(observables, fields=f, zz=zz, **losses) for f in fields])
    mean = weights @ values
    spread = np.sqrt(weights @ (values - mean) ** 2)
    assert np.all(abs(result.expect - mean) < 4 * result.expect_error)
    assert result.expect_error == pytest.approx(spread / np.sqrt(ntraj), rel=0.5)
    # The relative standard error of a spread is √((kurtosis − 1)/4n).
    kurtosis = weights @ (values - mean) ** 4 / spread**4
    assert np.all(abs(result.std_expect / spread - 1) < 4 * np.sqrt((kurtosis - 1) / 4 / ntraj))


@pytest.mark.parametrize(("shared", "growth"), [(True, 30), (False, np.sqrt(30))])
def test_all_cones_see_the_same_paths(shared, growth):
    terms = [on("X", [qubit], 30) for qubit in range(30)]
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1e5), shared=shared)
    result = expect(ramsey(30, 1000), [sum(terms), *terms], device(30), noise, ntraj=2000, seeds=1)
    assert result.widest_cone == 1
    assert result.std_expect[0] == pytest.approx(growth * result.std_expect[1:].mean(), rel=0.07)


def test_noise_with_memory_gives_the_fringe_of_its_closed_form():
    sigma, tau, time = 2e5, 3e-6, 1e-5
    noise = ControlNoise(detuning=qf.OUFieldNoise(sigma, tau))
    result = expect(ramsey(1, 10_000), "Y", device(1), noise, target_stderr=0.005, seeds=1)
    fringe = -np.exp(-((sigma * tau) ** 2) * (time / tau - 1 + np.exp(-time / tau)))
    assert abs(result.expect - fringe) < 4 * result.expect_error < 0.025


def test_relaxation_adds_no_spread():
    circuit = ramsey(1, 5000)
    result = expect(circuit, ["Y", "Z"], device(1, t1=1e-5, t2=4e-6), QUIET, ntraj=100)
    exact = LossyCircuit(circuit).values([Pauli("Y"), Pauli("Z")], t1=[1e-5], t2=[4e-6])
    assert np.all(abs(result.expect - exact) < result.expect_error)
    assert result.expect_error.max() < 1e-5
    assert not result.std_expect.any()
    assert result.noiseless == pytest.approx([-1, 0])


def test_a_neighbours_decay_ends_its_zz_shift():
    circuit, model = ramsey(2, 20_000), {"t1": [4e-5, 1e-5], "t2": [6e-5, 1e-5]}
    observables, zz = [Pauli("IX"), Pauli("IY")], {(0, 1): 4e5}
    result = expect(circuit, observables, device(2, **model), ControlNoise(zz=zz))
    exact = LossyCircuit(circuit).values(observables, zz=zz, **model)
    assert np.all(abs(result.expect - exact) < result.expect_error)
    assert result.expect_error.max() < 2e-3


@pytest.mark.slow
def test_decoupling_leaves_the_higher_orders_within_its_pulses():
    circuit, zz = ramsey(2, 30), {(0, 1): 2e6}
    for _ in range(8):
        circuit.x([0, 1])
        circuit.delay(60, [0, 1])
    observables = [Pauli("IX"), Pauli("IZ"), Pauli("YY")]
    fields = {("detuning", 0): [8e6], ("amplitude", 0): [0.05]}
    held = {
        kind: {0: qf.RecordedNoise([0, 1e-6], [value * 2], kind="field")}
        for (kind, _), value in fields.items()
    }
    result = expect(circuit, observables, device(2), ControlNoise(**held, zz=zz))
    exact = LossyCircuit(circuit).values(observables, fields=fields, zz=zz)
    assert np.all(abs(result.expect - exact) < result.expect_error)
    assert result.expect_error.max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("lossy", [False, True])
def test_diagonal_gates_do_not_widen_the_cone_of_a_z(lossy):
    def losses(width):
        return {"t1": [2e-6] * width, "t2": [1e-6] * width} if lossy else {}

    held = qf.RecordedNoise([0, 1e-6], [[1e6, 0]], kind="field")
    noise = ControlNoise(detuning=held, shared=True)
    result = expect(kicked_ising(60, 3), on("Z", [30], 60), device(60, **losses(60)), noise)
    assert result.widest_cone == 5
    # The five qubits around it, whose gates keep their times.
    fields = {("detuning", qubit): [1e6] for qubit in range(5)}
    played = LossyCircuit(kicked_ising(5, 3))
    (exact,) = played.values([on("Z", [2], 5)], fields=fields, **losses(5))
    assert abs(result.expect - exact) < result.expect_error < 1e-3


@pytest.mark.slow
def test_a_deep_circuit_on_a_state_vector_under_a_known_amplitude_error():
    circuit, stretched = kicked_ising(11, 8), QuantumCircuit(11)
    for item in (item for item in circuit.data if item.params):
        getattr(stretched, item.name)(
            1.05 * item.params[0], *(circuit.find_bit(q).index for q in item.qubits)
        )
    observables = [on("XY", [qubit, qubit + 1], 11) for qubit in range(10)]
    held = qf.RecordedNoise([0, 1e-5], [[0.05, 0], [0.05, 0]], kind="field")
    result = expect(circuit, observables, device(11), ControlNoise(amplitude=held, shared=True))
    exact = [Statevector(stretched).expectation_value(each).real for each in observables]
    assert result.expect == pytest.approx(exact, abs=1e-10)


@pytest.mark.slow
def test_a_deep_circuit_on_a_density_matrix():
    circuit, losses = kicked_ising(5, 5), {"t1": [4e-6] * 5, "t2": [3e-6] * 5}
    observables = [on("XY", [qubit, qubit + 1], 5) for qubit in range(4)]
    result = expect(circuit, observables, device(5, **losses), QUIET)
    exact = LossyCircuit(circuit).values(observables, **losses)
    assert np.all(abs(result.expect - exact) < result.expect_error)
    assert result.expect_error.max() < 2e-4


@pytest.mark.slow
def test_white_noise_dephases_as_t2_does():
    circuit, observables = kicked_ising(2, 2), [Pauli("IZ"), Pauli("YX")]
    noise = ControlNoise(detuning=qf.WhiteNoise(1e3))
    result = expect(circuit, observables, device(2), noise, ntraj=8000, seeds=1)
    exact = LossyCircuit(circuit).values(observables, t1=[1e9] * 2, t2=[2e-6] * 2)
    assert np.all(abs(result.expect - exact) < 4 * result.std_expect / np.sqrt(8000))
    assert np.all(result.expect_error < 4 * result.std_expect / np.sqrt(8000))


def test_a_calibrated_gate_has_the_noise_of_its_pulse():
    pulse = PulseProgram.from_arrays(DT, {"d0": [np.pi / 4] * 20})
    model, circuit = Device(DT, 1e8).with_gates(pulses={"sx": pulse}), QuantumCircuit(1)
    circuit.sx(0)
    noise = ControlNoise(amplitude=qf.RecordedNoise([0, 1e-6], [[0.1, 0]], kind="field"))
    with pytest.warns(UserWarning, match="calibrated gate is played on its own qubits"):
        result = expect(circuit, "Z", model, noise)
    assert abs(result.expect - np.cos(1.1 * np.pi / 2)) < result.expect_error < 1e-4


def test_a_cone_keeps_the_timing_of_the_whole_circuit():
    circuit = QuantumCircuit(2)
    circuit.x([0, 1])
    circuit.delay(10_000, 1)
    result = expect(circuit, "IZ", device(2, t1=1e-5), QUIET)
    assert result.expect == pytest.approx(1 - 2 / np.e, abs=1e-3)
    assert result.widest_cone == 1


def test_a_string_across_a_long_ladder_needs_no_wide_state():
    circuit = QuantumCircuit(40)
    circuit.h(0)
    circuit.cx(range(39), range(1, 40))
    result = expect(circuit, ["X" * 40, "Z" + "I" * 38 + "Z"], device(40), QUIET)
    assert result.expect == pytest.approx([1, 1])
    assert result.widest_cone == 40


@pytest.mark.slow
def test_a_bound_stands_in_for_slices_that_would_widen_a_cone_too_far(monkeypatch):
    monkeypatch.setattr("qfid_plugin.circuits.observables.accuracy.MOST_SLICES", 0)
    circuit, zz = kicked_ising(4, 2), {(0, 1): 4e6, (1, 2): 4e6, (2, 3): 4e6}
    observable = on("Z", [1], 4)
    with pytest.warns(qf.AccuracyWarning, match="may be off by") as caught:
        result = expect(circuit, observable, device(4), ControlNoise(zz=zz))
    (exact,) = LossyCircuit(circuit).values([observable], zz=zz)
    assert 1e-7 < abs(result.expect - exact) < result.expect_error
    assert result.notes == (str(caught[0].message),)


@pytest.mark.parametrize(("steps", "losses", "size"), [(13, {}, 25), (8, {"t1": 1e-4}, r"1\d")])
def test_a_wide_cone_is_refused_with_its_size(steps, losses, size):
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1e4))
    with pytest.raises(ValueError, match=f"light cone of the term Z20 has {size} qubits, past"):
        expect(kicked_ising(40, steps), on("Z", [20], 40), device(40, **losses), noise)


@pytest.mark.slow
def test_observables_follow_the_layout_as_for_qiskits_estimators():
    backend = GenericBackendV2(6, coupling_map=CouplingMap.from_line(6), seed=1)
    written = QuantumCircuit(3)
    written.ry(0.4, 0)
    written.cx(0, 2)
    written.rx(1.0, 1)
    written.cx(1, 0)
    observable = SparsePauliOp(["ZIZ", "XYX", "IZI"], [1, 2, 3])
    exact = Statevector(written).expectation_value(observable).real
    written.measure_all()
    options = {"initial_layout": [4, 1, 2], "scheduling_method": "alap", "seed_transpiler": 1}
    circuit, model = transpile(written, backend, **options), Device.from_target(backend)
    placed = observable.apply_layout(circuit.layout)
    assert expect(circuit, placed, model, QUIET).expect == pytest.approx(exact)
    with pytest.raises(ValueError, match="3 qubits, but circuit has 6.*apply_layout"):
        expect(circuit, observable, model, QUIET)


def test_results_take_the_form_of_the_observables():
    circuit = QuantumCircuit(3)
    circuit.x(0)

    def values(observables):
        return expect(circuit, observables, device(3), QUIET).expect

    assert values(Pauli("-IIZ")) == pytest.approx(1)
    assert isinstance(values("IIZ"), float)
    assert values(PauliList(["ZIZ", "XIZ", "III"])) == pytest.approx([-1, 0, 1])
    cancelling = SparsePauliOp(["IIZ", "IIZ"], [1j, -1j])
    assert values({"idle": "ZII", 3: cancelling}) == pytest.approx({"idle": 1, 3: 0})


def test_a_circuit_that_takes_no_time_has_its_noiseless_values():
    circuit = QuantumCircuit(1)
    circuit.rz(0.3, 0)
    result = expect(circuit, "Z", device(1, t1=1e-6), ControlNoise(detuning=qf.WhiteNoise(10)))
    assert result.expect == 1


def test_seeds_fix_the_result_on_any_executor():
    class Pickling(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            return super().submit(function, *pickle.loads(pickle.dumps(arguments)))  # noqa: S301

    noise = ControlNoise(detuning=qf.OUFieldNoise(1e6, 1e-7))
    arguments = (kicked_ising(3, 2), "IZI", device(3, t1=1e-5), noise)
    alone = expect(*arguments, ntraj=300, seeds=1)
    with Pickling(2) as executor:
        assert expect(*arguments, ntraj=300, seeds=1, executor=executor).expect == alone.expect
    assert expect(*arguments, ntraj=300, seeds=2).expect != alone.expect
    assert alone.ntraj == 300


@pytest.mark.parametrize(
    ("observables", "error", "message"),
    [
        ([], ValueError, "observables is empty"),
        ("Q", ValueError, "not a label"),
        (["Z", "ZZ"], ValueError, r"observables\[1\] acts on 2 qubits, but circuit has 1"),
        ({"a": "iZ"}, ValueError, r"observables\['a'\] is not Hermitian"),
        ({"Z": 1.0}, TypeError, "SparsePauliOp.from_list"),
        (np.eye(2), TypeError, "must be a SparsePauliOp"),
        (SparsePauliOp("Z", np.nan), ValueError, "not finite"),
        (SparsePauliOp("Z", np.array([Parameter("a")])), ValueError, "unbound parameters"),
    ],
)
def test_bad_observables_are_refused(observables, error, message):
    with pytest.raises(error, match=message):
        expect(ramsey(1, 10), observables, device(1), QUIET)


def test_bad_circuits_are_refused():
    unbound, measured = QuantumCircuit(1), QuantumCircuit(1, 1)
    unbound.rx(Parameter("a"), 0)
    measured.measure(0, 0)
    measured.x(0)
    for circuit, message in (unbound, "unbound parameters"), (measured, "after measuring it"):
        with pytest.raises(ValueError, match=message):
            expect(circuit, "Z", device(1), QUIET)
    with pytest.raises(TypeError, match="circuit must be a QuantumCircuit"):
        expect([unbound], "Z", device(1), QUIET)
    with pytest.raises(TypeError, match="noise must be"):
        expect(ramsey(1, 10), "Z", device(1), qf.WhiteNoise(1))
