"""Decoupling cancels the first order of the errors, so the gate level needs the next ones."""

import re
import runpy
from math import pi, tau
from pathlib import Path

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, annotate, estimate

pytest.importorskip("stim")

METHODS = ["clifford", "statevector"]
RABI, NS = tau * 25e6, 1e-9


def decoupled(width, pulses):
    circuit = QuantumCircuit(width)
    for name in pulses:
        circuit.delay(20, range(width))
        getattr(circuit, name)(range(width))
        circuit.delay(20, range(width))
    return circuit


def constant(values):
    """A recording of one constant field for each value."""
    return qf.RecordedNoise([0, 1e-3], np.outer(values, [1, 1]), kind="field")


def on(width, operators):
    """Qubit 0 is the last factor."""
    return qutip.tensor([operators.get(q, qutip.qeye(2)) for q in reversed(range(width))])


def qutip_infidelity(width, pulses, detuning=0.0, amplitude=0.0, zz=()):
    """From zeros. Each pulse is its start and length in ns, and its Hamiltonian."""
    number = qutip.num(2)
    static = sum(detuning * on(width, {q: number}) for q in range(width))
    static += sum(rate * on(width, dict.fromkeys(pair, number)) for pair, rate in dict(zz).items())
    edges = sorted({0, *(t for start, length, _ in pulses for t in (start, start + length))})
    ideal = noisy = qutip.basis([2] * width, [0] * width)
    for begin, end in zip(edges, edges[1:], strict=False):
        drive = sum((h for start, n, h in pulses if start <= begin < start + n), 0 * static)
        ideal = (-1j * (end - begin) * NS * drive).expm() @ ideal
        noisy = (-1j * (end - begin) * NS * ((1 + amplitude) * drive + static)).expm() @ noisy
    return (noisy - ideal.overlap(noisy) * ideal).norm() ** 2


def pulses_of(width, names):
    """Those of `decoupled`. Its last wait changes nothing but phases."""
    axes = {"x": qutip.sigmax(), "y": qutip.sigmay()}
    timed = [
        (20 + 60 * index, 20, RABI / 2 * on(width, {qubit: axes[name]}))
        for index, name in enumerate(names)
        for qubit in range(width)
    ]
    return [*timed, (60 * len(names), 0, 0 * timed[0][2])]


def zero_within(result):
    return float(re.search(r"zero to within (\S+),", result.notes[0])[1])


def assert_stated(result, expected, at_most):
    assert abs(result.infidelity[-1] - expected) <= result.error * result.infidelity[-1]
    assert result.error < at_most


@pytest.mark.parametrize("method", METHODS)
def test_a_train_of_x_gates_under_a_static_detuning(method):
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    noise = ControlNoise(detuning={3: constant(tau * 200e3 * nodes)})
    result = estimate(
        decoupled(8, "x" * 32), Device(NS, [RABI] * 8), noise, psi0="zeros", method=method
    )
    alone = weights @ (1 - result.samples[:, -1]) / weights.sum()
    assert 1 - (1 - alone) ** 8 == pytest.approx(1.547e-3, rel=5e-3)
    each = [qutip_infidelity(1, pulses_of(1, "x" * 32), tau * 200e3 * node) for node in nodes]
    assert_stated(result, np.mean(each), 0.03)


@pytest.mark.parametrize(("method", "at_most"), [("clifford", 0.04), ("statevector", 0.005)])
def test_xy4_under_zz(method, at_most):
    noise = ControlNoise(zz={(q, q + 1): tau * 500e3 for q in (0, 2, 4, 6)})
    result = estimate(
        decoupled(8, "xy" * 4), Device(NS, [RABI] * 8), noise, psi0="zeros", method=method
    )
    pair = qutip_infidelity(2, pulses_of(2, "xy" * 4), zz={(0, 1): tau * 500e3})
    assert 1 - (1 - pair) ** 4 == pytest.approx(2.648e-4, rel=1e-3)
    assert_stated(result, 1 - (1 - pair) ** 4, at_most)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("names", "detuning", "amplitude"), [("xy" * 4, 6e5, 0), ("xyxyyxyx", 3e5, 0.01)]
)
def test_third_order_is_all_that_is_left(method, names, detuning, amplitude):
    noise = ControlNoise(constant([amplitude] * 2), constant([detuning] * 2), shared=True)
    result = estimate(
        decoupled(3, names), Device(NS, [RABI] * 3), noise, psi0="zeros", method=method
    )
    assert_stated(result, qutip_infidelity(3, pulses_of(3, names), detuning, amplitude), 0.1)


@pytest.mark.parametrize(("method", "at_most"), [("clifford", 0.1), ("statevector", 0.006)])
def test_overlapping_gates_of_unequal_lengths_under_every_source(method, at_most):
    circuit, x = QuantumCircuit(3), qutip.sigmax()
    pulses = []
    for start in range(0, 240, 60):
        circuit.rzz(pi, 0, 1)
        circuit.x(1)
        circuit.delay(7, 2)
        circuit.x(2)
        circuit.delay(21, 2)
        circuit.barrier()
        pulses += [
            (start, 40, pi / (80 * NS) * on(3, dict.fromkeys((0, 1), qutip.sigmaz()))),
            (start + 40, 20, pi / (40 * NS) * on(3, {1: x})),
            (start + 7, 32, pi / (64 * NS) * on(3, {2: x})),
        ]
    circuit.delay(5, 2)
    circuit.x([0, 2])
    circuit.delay(17, 0)
    pulses += [(240, 20, RABI / 2 * on(3, {0: x})), (245, 32, pi / (64 * NS) * on(3, {2: x}))]
    device = Device(NS, [RABI, RABI, pi / (32 * NS)]).with_gates(durations={"rzz": 40 * NS})
    zz = {(0, 1): 1e6, (1, 2): 2e6, (0, 2): -1e6}
    noise = ControlNoise(constant([0.004] * 2), constant([8e5] * 2), shared=True, zz=zz)
    result = estimate(circuit, device, noise, psi0="zeros", method=method)
    assert_stated(result, qutip_infidelity(3, pulses, 8e5, 0.004, zz), at_most)


@pytest.mark.slow
def test_higher_orders_at_any_width():
    noise = ControlNoise(zz={(q, q + 1): tau * 100e3 for q in range(0, 24, 2)})
    arguments = (decoupled(24, "xy" * 4), Device(NS, [RABI] * 24), noise)
    result = estimate(*arguments, psi0="zeros")
    pair = qutip_infidelity(2, pulses_of(2, "xy" * 4), zz={(0, 1): tau * 100e3})
    assert_stated(result, 1 - (1 - pair) ** 12, 0.03)
    assert result.floor[-1] == pytest.approx(result.infidelity[-1])


def test_the_annotation_lists_whole_gates():
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1e6))
    arguments = (decoupled(8, "xx"), Device(NS, [RABI] * 8), noise)
    note = annotate(*arguments, psi0="zeros", ntraj=1000, seeds=1).metadata["qfid"]
    assert [row["label"] for row in note["instructions"]].count("x") == 16
    assert {row["label"] for row in note["instructions"]} == {"x", "idle"}


def test_an_estimate_of_zero_has_no_relative_error():
    # XY8 leaves the fourth order, which the Clifford method lacks.
    arguments = (decoupled(1, "xyxyyxyx"), Device(NS, [RABI]))
    weak, strong = (ControlNoise(detuning=constant([field] * 2)) for field in (1e5, 5e6))
    assert estimate(*arguments, weak, psi0="0", method="clifford").error == 0
    with pytest.warns(qf.AccuracyWarning, match="may be off by"):
        result = estimate(*arguments, strong, psi0="0", method="clifford")
    assert result.error == 1
    stated = zero_within(result)
    assert stated / 10 < qutip_infidelity(1, pulses_of(1, "xyxyyxyx"), 5e6) < stated


def test_angles_that_are_rounded_to_cliffords_count_in_the_error():
    circuit, short = QuantumCircuit(1), 9e-5
    for _ in range(200):
        circuit.delay(1000, 0)
        circuit.rx(pi - short, 0)
    device = Device(NS, [RABI]).with_gates(durations={"rx": NS})
    noise = ControlNoise(detuning=constant([1e4] * 2))
    with pytest.warns(qf.AccuracyWarning, match="may be off by"):
        result = estimate(circuit, device, noise, psi0="0", method="clifford")
    drive = (pi - short) / (2 * NS) * on(1, {0: qutip.sigmax()})
    expected = qutip_infidelity(1, [(1000 + 1001 * k, 1, drive) for k in range(200)], 1e4)
    assert 1e6 * result.infidelity[-1] < expected < zero_within(result)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 12, 14, 25, 35, 43, 92])
def test_the_stated_error_is_safe_and_useful(seed):
    study = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "decoupling.py"))
    for comparison in study["compared"](seed)[1].values():
        assert not comparison.unsafe
        assert not comparison.excessive()


def test_noise_that_sets_in_late_keeps_its_second_order():
    circuit, detuning, rabi = QuantumCircuit(1), 1e7, np.pi / 20e-9
    circuit.delay(1000, 0)
    circuit.x([0] * 40)
    late = qf.RecordedNoise([0, 1e-6, 1e-4], [[0, 0, detuning * 99e-6]], kind="phase")
    noise, rate = ControlNoise(detuning=late), np.hypot(detuning, rabi)
    found = estimate(circuit, Device(1e-9, rabi), noise, psi0="0", method="statevector")
    expected = (rabi / rate * np.sin(rate * 400e-9)) ** 2
    assert found.infidelity[-1] == pytest.approx(expected, rel=0.01)
