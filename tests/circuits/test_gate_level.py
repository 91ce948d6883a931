import json
import sys
from math import pi, tau

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Statevector, random_statevector

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, annotate, draw, estimate

pytest.importorskip("stim")

static = qf.QuasiStaticNoise
METHODS = ["clifford", "statevector"]
DURATIONS = dict.fromkeys(["x", "sx", "sxdg", "rx"], 32e-9) | dict.fromkeys(["cz", "rzz"], 68e-9)
DURATIONS |= {"cx": 120e-9, "ecr": 200e-9}
LIFETIMES = {"t1": 100e-6, "t2": 80e-6}


def device(width, **lifetimes):
    return Device(4e-9, [1e8] * width, **lifetimes).with_gates(durations=DURATIONS)


def fast_device(width, **lifetimes):
    """Its gates are short enough to neglect."""
    return Device(1e-10, [1e10] * width, **lifetimes).with_gates(
        durations={"sx": 1e-10, "cx": 1e-10, "x": 1e-10}
    )


def ghz(width, wait_us=0, pulses=()):
    """`pulses(qubit)` gives the fractions of the wait at which that qubit is flipped."""
    circuit = QuantumCircuit(width)
    circuit.sx(0)
    for qubit in range(1, width):
        circuit.cx((qubit - 1) // 2, qubit)
    circuit.barrier()
    for qubit in range(width if wait_us else 0):
        for index, gap in enumerate(np.diff([0, *(pulses and pulses(qubit)), 1.0])):
            if index:
                circuit.x(qubit)
            circuit.delay(gap * wait_us, qubit, unit="us")
    return circuit


def random_clifford(width, gates, seed):
    generator, circuit = np.random.default_rng(seed), QuantumCircuit(width)
    circuit.sx(range(width))
    for name in generator.choice(["sx", "sx", "x", "delay", "cz", "cx", "ecr"], gates):
        first, second = generator.choice(width, 2, replace=False).tolist()
        circuit.rz(generator.integers(4) * pi / 2, first)
        if name == "delay":
            circuit.delay(int(generator.integers(5, 60)), first)
        else:
            getattr(circuit, name)(*[first, second][: 1 if name in ("sx", "x") else 2])
    return circuit


def allowance(*results):
    return sum(4 * r.stderr[-1] + r.error * r.infidelity[-1] for r in results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "noise", "t1", "fidelity"),
    [
        (4, ControlNoise(detuning=static(tau * 20), shared=True), None, 0.999369),
        (4, ControlNoise(detuning=static(tau * 20)), None, 0.999842),
        (4, ControlNoise(), 50e-3, 0.996012),
        pytest.param(
            100,
            ControlNoise(detuning=static(tau * 20), shared=True),
            None,
            0.727020,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            100, ControlNoise(detuning=static(tau * 20)), None, 0.996068, marks=pytest.mark.slow
        ),
        (100, ControlNoise(), 50e-3, 0.907101),
    ],
)
def test_a_waiting_ghz_state(width, noise, t1, fidelity):
    circuit, qubits = ghz(width, 100), fast_device(width, t1=t1)
    result = estimate(circuit, qubits, noise, psi0="zeros", method="clifford", seeds=1)
    assert result.infidelity[-1] == pytest.approx(1 - fidelity, rel=0.01 if t1 is None else 2e-4)
    assert result.stderr[-1] < 0.004 * (1 - fidelity)
    assert result.error < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_relaxation_and_dephasing_of_a_ghz_state_beyond_first_order(method):
    noise = ControlNoise(detuning=static(2e4), shared=True)
    circuit, qubits = ghz(6, 8), fast_device(6, **LIFETIMES)
    result = estimate(circuit, qubits, noise, psi0="zeros", method=method, seeds=1, ntraj=2000)
    p, coherence = 1 - np.exp(-0.08), np.exp(-6 * 0.1)
    population = (1 + (1 - p) ** 6 + p**6) / 4
    expected = population + coherence * np.exp(-((6 * 2e4 * 8e-6) ** 2) / 2) / 2
    assert result.mean[-1] == pytest.approx(expected, abs=allowance(result))
    assert allowance(result) < 0.015
    assert result.floor[-1] == pytest.approx(1 - population - coherence / 2, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("psi0", "lost"), [("00", 0.0), ("01", 1 - np.exp(-1)), ("10", 1 - np.exp(-0.5))]
)
def test_only_an_excited_qubit_decays(method, psi0, lost):
    circuit = QuantumCircuit(2)
    circuit.delay(50, [0, 1], unit="us")
    result = estimate(
        circuit, device(2, t1=[50e-6, 100e-6]), ControlNoise(), psi0=psi0, method=method
    )
    assert result.infidelity[-1] == pytest.approx(lost, abs=1e-12)


EVERY_KIND = [
    (
        3,
        None,
        {},
        ControlNoise(
            static(0.01), qf.OUFieldNoise(5e4, 1e-7), qf.WhiteNoise(30), shared="amplitude"
        ),
    ),
    (
        4,
        "0110",
        {},
        ControlNoise(qf.WhiteNoise(2e-6), phase=qf.OUPhaseNoise(60, 3e7, stationary=True)),
    ),
    (
        5,
        "zeros",
        {},
        ControlNoise(static(0.004), static(4e4), correlation={"detuning": 0.5, "amplitude": -0.2}),
    ),
    (
        3,
        "zeros",
        LIFETIMES,
        ControlNoise(detuning=qf.OUFieldNoise(5e4, 1e-6), zz={(0, 1): 1e5, (2, 1): -6e4}),
    ),
    (
        3,
        None,
        {},
        ControlNoise(detuning={(0, 2): qf.PowerLawNoise(3e8, 1, 1e3, 1e7)}, zz={(0, 2): 1e5}),
    ),
    (
        3,
        "zeros",
        {},
        ControlNoise(
            detuning=qf.TelegraphNoise(6e4, 2e6), amplitude={"d1": static(0.01).map(np.abs)}
        ),
    ),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:method=.weak. is off")
@pytest.mark.parametrize(("width", "psi0", "lifetimes", "noise"), EVERY_KIND)
def test_both_methods_agree_with_the_pulse_level(width, psi0, lifetimes, noise):
    arguments = (random_clifford(width, 10, seed=width), device(width, **lifetimes), noise)
    pulses = estimate(*arguments, psi0=psi0, seeds=1, method="weak" if lifetimes else "auto")
    assert pulses.method not in METHODS
    for method, ntraj in zip(METHODS, (20000, 1000), strict=True):
        gates = estimate(*arguments, psi0=psi0, method=method, seeds=2, ntraj=ntraj)
        assert gates.infidelity[-1] == pytest.approx(
            pulses.infidelity[-1], abs=allowance(gates, pulses)
        )
        assert gates.std[-1] == pytest.approx(pulses.std[-1], rel=0.15)
        assert gates.error < 0.04


def test_state_vectors_take_any_gates_and_any_state():
    circuit, psi0 = random_clifford(3, 8, seed=1), random_statevector(8, seed=1)
    circuit.rz(0.4, 0)
    circuit.rzz(0.7, 0, 2)
    circuit.rx(1.1, 2)
    noise = ControlNoise(zz={(0, 1): 1e5, (1, 2): 2e5})
    pulses = estimate(circuit, device(3), noise, psi0=psi0)
    gates = estimate(circuit, device(3), noise, psi0=psi0, method="statevector")
    assert gates.infidelity[-1] == pytest.approx(pulses.infidelity[-1], abs=allowance(gates))
    assert gates.error < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psi0", "lifetimes", "noise"),
    [
        ("zeros", {}, ControlNoise(static(0.03), qf.OUFieldNoise(4e5, 1e-6), shared=True)),
        (
            "zeros",
            LIFETIMES,
            ControlNoise(static(0.01), qf.OUFieldNoise(2e5, 1e-6), zz={(0, 1): 2e5}),
        ),
        (None, {}, ControlNoise(static(0.03), qf.OUFieldNoise(3e5, 1e-6))),
    ],
)
def test_the_methods_agree_on_ten_qubits_under_strong_noise(psi0, lifetimes, noise):
    arguments = (random_clifford(10, 80, seed=1), device(10, **lifetimes), noise)
    cosines, vectors = (
        estimate(*arguments, psi0=psi0, method=m, seeds=1, ntraj=128) for m in METHODS
    )
    assert 0.25 < vectors.infidelity[-1] < 0.5
    # Both ran on the same paths.
    assert cosines.infidelity[-1] == pytest.approx(vectors.infidelity[-1], rel=0.01)
    assert cosines.samples[:, -1] == pytest.approx(vectors.samples[:, -1], abs=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_staggered_decoupling_beats_simultaneous_by_what_a_direct_simulation_gives(method):
    width, zeta, wait = 6, tau * 10e3, 4
    noise = ControlNoise(zz={(q, q + 1): zeta for q in range(width - 1)})
    bits = np.arange(2**width) >> np.arange(width)[:, None] & 1
    found = []
    for odd in ((0.25, 0.75), (0.5, 1.0)):
        times = [odd if qubit % 2 else (0.25, 0.75) for qubit in range(width)]
        circuit = QuantumCircuit(width)
        circuit.sx(range(width))
        for qubit in range(width):
            for index, gap in enumerate(np.diff([0, *times[qubit], 1])):
                if index:
                    circuit.x(qubit)
                circuit.delay(gap * wait, qubit, unit="us")
        phases = np.zeros(2**width)
        for middle in (0.125, 0.375, 0.625, 0.875):
            levels = bits ^ (np.sum(np.less(times, middle), axis=1) % 2)[:, None]
            phases += zeta * wait * 1e-6 / 4 * np.sum(levels[:-1] * levels[1:], axis=0)
        direct = 1 - abs(np.exp(1j * phases).mean()) ** 2
        found.append(
            estimate(circuit, fast_device(width), noise, psi0="zeros", method=method).infidelity[-1]
        )
        assert found[-1] == pytest.approx(direct, rel=1e-3, abs=1e-9)
    assert found[0] > 0.01 > 1e6 * found[1]


def test_errors_that_are_turned_by_a_large_angle_are_within_the_stated_error():
    # A pulse's amplitude error is turned by the large angle that the echo later cancels.
    narrow = ghz(8, 4, lambda qubit: (0.25, 0.75))
    amplitude, detuning = (
        qf.RecordedNoise([0, 1e-5], [[value] * 2] * 2, kind="field") for value in (0.1, 2e6)
    )
    noise = ControlNoise(amplitude={1: amplitude}, detuning={1: detuning})
    exact = estimate(narrow, device(8), noise, psi0="zeros")
    assert exact.method == "statevector"
    assert "product of cosines may be off" in exact.reason
    circuit = QuantumCircuit(24)
    circuit.x(range(8, 24))
    with pytest.warns(qf.AccuracyWarning, match="may be off by"):
        wide = estimate(circuit.compose(narrow, range(8)), device(24), noise, psi0="zeros")
    assert wide.method == "clifford"
    assert 0.03 < abs(exact.infidelity[-1] / wide.infidelity[-1] - 1) < wide.error


def test_second_order_terms_add_across_a_ghz_state():
    width, cycles, errors = 60, 4, np.array([0.002, -0.004])
    paths = qf.RecordedNoise([0, 1e-5], np.outer(errors, [1, 1]), kind="field")
    circuit = ghz(width)
    for _ in range(2 * cycles):
        for turn in (-pi / 2, pi / 2):
            circuit.x(range(width))
            circuit.rz(turn, range(width))
    noise = ControlNoise(amplitude=paths, shared=True)
    before, after = (
        1 - estimate(each, fast_device(width), noise, psi0="zeros").samples[:, -1]
        for each in (ghz(width), circuit)
    )
    # Each cycle of XY4 turns every qubit about Z by (πε)².
    added = np.sin(width * cycles * (pi * errors) ** 2 / 2) ** 2
    assert after - before == pytest.approx(added, rel=0.02)


@pytest.mark.parametrize(
    ("lifetimes", "noise", "coherence"),
    [
        ({}, ControlNoise(detuning=static(1e5)), np.exp(-2)),
        ({"t2": 20e-6}, ControlNoise(), np.exp(-1)),
    ],
)
def test_a_wait_at_an_angle_that_is_no_clifford(lifetimes, noise, coherence):
    circuit, qubit = QuantumCircuit(1), device(1, **lifetimes)
    circuit.rx(0.7, 0)
    circuit.delay(20, 0, unit="us")
    with pytest.warns(qf.AccuracyWarning, match="may be off"):
        result = estimate(circuit, qubit, noise, psi0="0", method="clifford", ntraj=4000, seeds=1)
    expected = np.sin(0.7) ** 2 * (1 - coherence) / 2
    assert result.infidelity[-1] == pytest.approx(expected, abs=allowance(result))


def test_angles_that_cancel_leave_a_clifford_circuit():
    circuit = QuantumCircuit(8)
    circuit.sx(range(8))
    # A rotation that three cx carry to the other qubit, where it is undone.
    circuit.rz(0.2, 0)
    circuit.cx([0, 1, 0], [1, 0, 1])
    circuit.rz(-0.2, 1)
    for qubit in range(7):
        circuit.rz(0.3, qubit)
        circuit.rx(0.5, qubit + 1)
        circuit.cx(qubit, qubit + 1)
        circuit.rz(pi / 2 - 0.3, qubit)
        circuit.rx(-0.5, qubit + 1)
    circuit.rx(0.123, range(8))
    arguments = (circuit, device(8, **LIFETIMES), ControlNoise(static(0.01), static(5e4)))
    auto, vectors = (
        estimate(*arguments, psi0="zeros", method=m, seeds=1, ntraj=64)
        for m in ("auto", "statevector")
    )
    assert auto.method == "clifford"
    assert auto.infidelity[-1] == pytest.approx(vectors.infidelity[-1], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_calibrated_pulses_give_their_own_errors(method):
    def ramp(qubits):
        return PulseProgram.from_arrays(4e-9, {f"d{qubits[0]}": np.linspace(0, 1, 8) * pi / 3.2})

    arguments = (
        random_clifford(3, 6, 1),
        device(3).with_gates(pulses={"sx": ramp}),
        ControlNoise(static(0.01), static(2e5)),
    )
    pulses = estimate(*arguments, psi0="zeros")
    with pytest.warns(UserWarning, match="couplings act only within a gate"):
        gates = estimate(*arguments, psi0="zeros", method=method, seeds=1, ntraj=4000)
    assert gates.infidelity[-1] == pytest.approx(
        pulses.infidelity[-1], abs=allowance(gates, pulses)
    )


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize(("correlation", "fidelity"), [(0.6, 0.7173615626), (-0.6, 0.9059973418)])
def test_correlated_detunings_of_a_bell_pair(method, correlation, fidelity):
    matrix = np.eye(3)
    matrix[0, 2] = matrix[2, 0] = correlation
    noise = ControlNoise(detuning=qf.OUFieldNoise(0.3e6, 2e-6), correlation={"detuning": matrix})
    circuit = QuantumCircuit(3).compose(ghz(2, 3), [0, 2])
    result = estimate(
        circuit, fast_device(3), noise, psi0="zeros", method=method, seeds=1, ntraj=4000
    )
    assert result.mean[-1] == pytest.approx(fidelity, abs=4 * result.stderr[-1] + 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_recording_must_be_shared_by_its_qubits(method):
    fields = np.array([1e4, -3e4, 0.0, 5e4])
    recording = qf.RecordedNoise([0, 1e-5], np.outer(fields, [1, 1]), kind="field")
    arguments = (ghz(8, 2), fast_device(8))
    result = estimate(
        *arguments, ControlNoise(detuning=recording, shared=True), psi0="zeros", method=method
    )
    assert result.samples[:, -1] == pytest.approx(np.cos(8 * fields * 1e-6) ** 2, abs=1e-4)
    with pytest.raises(ValueError, match="cannot have independent copies"):
        estimate(*arguments, ControlNoise(detuning=recording), psi0="zeros", method=method)


def ising(width):
    circuit = QuantumCircuit(width)
    for _ in range(10):
        circuit.rx(0.4, range(width))
        for first in (*range(0, width - 1, 2), *range(1, width - 1, 2)):
            circuit.rzz(0.6, first, first + 1)
    return circuit


@pytest.mark.slow
def test_the_ising_chain_at_quadrature_nodes():
    # Recorded paths at the nodes turn the samples into a Gauss-Hermite rule.
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    paths = qf.RecordedNoise([0, 1e-5], np.outer(0.01 * nodes, [1, 1]), kind="field")
    result = estimate(
        ising(16), device(16), ControlNoise(amplitude=paths, shared=True), psi0="zeros"
    )
    assert result.method == "statevector"
    assert weights @ (1 - result.samples[:, -1]) / weights.sum() == pytest.approx(
        7.104e-3, rel=2e-4
    )


RELEASED_KEYS = {
    *("version", "library_version", "quantity", "mean", "infidelity", "std", "quantiles"),
    *("lindblad", "lindblad_method", "lindblad_error", "lindblad_by_convention", "leakage"),
    *("target_infidelity", "method", "reason", "error", "stderr", "ntraj", "shares"),
    *("shares_method", "unused_noise", "instructions", "duration", "qubits", "levels", "envelope"),
    *("frame", "warnings", "whole_circuit", "pulses", "ideal_qubits"),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_annotation_names_the_costly_qubits_and_waits(method):
    circuit, sigmas = ghz(8, 2), {2: 1e4, 5: 2e4}
    noise = ControlNoise(detuning={qubit: static(sigma) for qubit, sigma in sigmas.items()})
    qubits = fast_device(8, t1=[None] * 7 + [5e-3])
    note = annotate(
        circuit, qubits, noise, psi0="zeros", method=method, seeds=1, ntraj=3000
    ).metadata["qfid"]
    assert json.loads(json.dumps(note)) == note
    assert note.keys() >= RELEASED_KEYS | {"gates"}
    assert (note["version"], note["whole_circuit"], note["method"]) == (1, True, method)
    alone = {5: 4e-4, 7: 2e-4, 2: 1e-4}
    for entry, (qubit, cost) in zip(note["costliest_qubits"], alone.items(), strict=False):
        assert entry == {"qubit": qubit, "infidelity": pytest.approx(cost, rel=0.25)}
    wait = note["costliest_waits"][0]
    assert (wait["qubit"], wait["stop"] - wait["start"]) == (5, pytest.approx(20000, abs=5))
    shares = {"detuning q2": 1 / 7, "detuning q5": 4 / 7, "relaxation": 2 / 7}
    assert note["shares"] == pytest.approx(shares, abs=0.04)
    assert sum(row["infidelity_change"] for row in note["instructions"]) == pytest.approx(
        note["infidelity"]
    )
    # Quasi-static noise is given the white rate that matches it at the end.
    assert note["lindblad"] == pytest.approx(1 - 7e-4, abs=4 * note["lindblad_error"])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_an_echoed_wait_costs_nothing(method):
    circuit = ghz(3, 2, lambda qubit: (0.5,) * (qubit == 0))
    note = annotate(
        circuit,
        fast_device(3),
        ControlNoise(detuning=static(1e4)),
        psi0="zeros",
        method=method,
        seeds=1,
        ntraj=500,
    )
    last = note.metadata["qfid"]["costliest_qubits"][-1]
    assert last == {"qubit": 0, "infidelity": pytest.approx(0, abs=1e-7)}


@pytest.mark.slow
def test_any_other_circuit_gets_a_memoryless_estimate_and_a_bound():
    circuit, noise = QuantumCircuit(22), ControlNoise(amplitude=static(0.01), shared=True)
    circuit.rx(0.5, range(22))
    circuit.rzz(0.5, range(21), range(1, 22))
    circuit.rx(0.5, 0)
    with pytest.warns(UserWarning, match="whole-circuit figure was not computed"):
        note = annotate(circuit, device(22), noise, seeds=1).metadata["qfid"]
    assert json.loads(json.dumps(note)) == note
    assert (note["whole_circuit"], note["mean"], note["gates"][0]["count"]) == (False, None, 2)
    assert note["gates"][0]["infidelity"] == pytest.approx((1 - np.exp(-(0.005**2) / 2)) / 3)
    expected = {"memoryless": 44 * 0.0025**2, "coherent_bound": (1 - np.exp(-2 * 0.11**2)) / 2}
    for key, value in expected.items():
        assert note[key]["infidelity"] == pytest.approx(value, abs=4 * note[key]["stderr"])
    with pytest.raises(
        ValueError, match="not a Clifford circuit.*22 active qubits.*annotate gives"
    ):
        estimate(circuit, device(22), noise)
    with pytest.warns(UserWarning, match="each gate and wait alone"):
        (ax,) = draw(circuit, device(22), noise)
    plt.close(ax.figure)


def test_the_map_adds_up_to_the_infidelity():
    arguments = (ghz(12, 2), device(12), ControlNoise(detuning={7: static(5e4)}))
    options = {"psi0": "zeros", "seeds": 1, "ntraj": 200}
    costs, shots = draw(*arguments, infidelity=True, **options)
    rates, (start, stop, *_) = costs.images[0].get_array(), costs.images[0].get_extent()
    totals = rates.mean(axis=1) * (stop - start) * 1e6
    assert totals.sum() == pytest.approx(estimate(*arguments, **options).infidelity[-1])
    assert totals[7] > 0.95 * totals.sum()
    assert shots.get_xscale() == "log"
    plt.close(costs.figure)


@pytest.mark.slow
def test_a_transpiled_circuit_with_a_logical_state_and_target():
    backend, circuit = GenericBackendV2(9, seed=1), QuantumCircuit(8)
    circuit.cx(0, range(1, 8))
    done = transpile(circuit, backend, initial_layout=list(range(8, 0, -1)), optimization_level=1)
    arguments = (done, Device.from_target(backend), ControlNoise(amplitude=static(0.01)))
    options = {"target": Operator(circuit), "order": "logical", "ntraj": 200, "seeds": 1}
    notes = [
        annotate(*arguments, psi0=psi0, **options).metadata["qfid"]
        for psi0 in ("00000001", Statevector.from_label("10000000"))
    ]
    assert [note["target_infidelity"] for note in notes] == pytest.approx([0, 0], abs=1e-12)
    # A cx does nothing, and so has no amplitude error, while its control is 0.
    assert [note["infidelity"] > 1e-4 for note in notes] == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psi0": "01"}, "each of the 24 simulated qubits"),
        ({"psi0": [1, 0]}, "psi0 has dimension 2"),
        ({"method": "statevector"}, "past the limit of 20"),
        ({"method": "weak"}, "use method='auto'"),
        ({"method": "stim"}, "method must be one of"),
        ({"engine": "ssesolve"}, "engine applies to the pulse level"),
        ({"ntraj": 1}, "ntraj must be at least 2"),
        ({"ntraj": 1e12}, "past the limit"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        estimate(ghz(24), device(24), ControlNoise(static(0.01)), **options)


@pytest.mark.slow
def test_without_stim_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "stim", None)
    noise = ControlNoise(static(0.01))
    assert estimate(ghz(8), device(8), noise, psi0="zeros", ntraj=4).method == "statevector"
    with pytest.raises(ImportError, match=r"\.\[circuits\]"):
        estimate(ghz(24), device(24), noise)
    with pytest.warns(UserWarning, match=r"\.\[circuits\]"):
        assert annotate(ghz(24), device(24), noise).metadata["qfid"]["mean"] is None


@pytest.mark.parametrize("method", ["statevector", "clifford"])
def test_a_circuit_that_only_measures_is_perfect(method):
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1e3))
    note = annotate(circuit, Device(1e-9, 1e8), noise, method=method, seeds=1).metadata["qfid"]
    assert note["infidelity"] < 1e-28
