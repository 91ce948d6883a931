"""A design on a device: as a program, and in the place of a circuit's gate."""

import numpy as np
import pytest
import qutip
import scipy.optimize
from qiskit import QuantumCircuit

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, annotate, noiseless_gate

from design_systems import QUADRATURES, X, Y, Z, transmon

NS, TAU = 1e-9, 2 * np.pi
RABI, ANHARMONICITY = TAU * 0.12, -TAU * 0.25


def distance(gate, target):
    overlap = target.full().conj().T @ gate
    size = len(overlap)
    return 1 - (abs(np.trace(overlap)) ** 2 + np.vdot(overlap, overlap).real) / (size * (size + 1))


def calibrated_drag(device, samples):
    """The amplitude, the DRAG coefficient and the detuning are tuned on the noiseless device."""
    t = (np.arange(samples) + 0.5) / samples - 0.5
    bell = np.exp(-8 * t**2)

    def wave(parameters):
        amplitude, beta, detuning = parameters
        return amplitude * (bell - np.exp(-2) - 1j * beta * t * bell) * np.exp(1j * detuning * t)

    def misfit(parameters):
        gate = noiseless_gate(PulseProgram.from_arrays(device.dt, {"d0": wave(parameters)}), device)
        return np.array([gate[0, 0], gate[1, 1], gate[0, 1] - gate[1, 0]]).view(float)

    start = [np.pi / (RABI * (bell - np.exp(-2)).sum() * device.dt / NS), 0.1, 0.1]
    return wave(scipy.optimize.least_squares(misfit, start, xtol=1e-6).x)


@pytest.mark.slow
def test_transmon_pulse_beats_calibrated_drag_and_annotate_confirms_it():
    t1, t2, samples = 80e3, 100e3, 20
    model = {"dt": NS, "rabi": RABI / NS, "anharmonicities": ANHARMONICITY / NS}
    drag = calibrated_drag(Device(**model), samples)
    drift, controls, number = transmon(ANHARMONICITY)
    c_ops = [qutip.destroy(3) / np.sqrt(t1), np.sqrt(2 / t2 - 1 / t1) * number]
    design = qf.optimize_pulse(
        drift,
        controls,
        np.arange(samples + 1.0),
        [(number, qf.PowerLawNoise(2e-6, 1, 1e-9, 0.5))],
        target=X,
        subspace=[0, 1],
        c_ops=c_ops,
        max_norm=RABI,
        guess=RABI * np.column_stack([drag.real, -drag.imag]),
        effort=0.01,
        ntraj=400,
        seeds=1,
    )
    assert design.result.infidelity[-1] < 0.5 * design.guess_result.infidelity[-1]

    device = Device(**model, t1=t1 * NS, t2=t2 * NS)
    noise = ControlNoise(detuning=qf.PowerLawNoise(2e-6 / NS**2, 1, 1, 0.5 / NS))
    programs = design.to_program(device, time_unit=NS), PulseProgram.from_arrays(NS, {"d0": drag})
    for program, result in zip(programs, (design.result, design.guess_result), strict=True):
        note = annotate(program, device, noise, target=X.full(), seeds=2).metadata["qfid"]
        assert note["target_infidelity"] < 1e-5
        # The annotation compares with the noiseless program, and the design with the target.
        allowed = 4 * np.hypot(result.stderr[-1], note["stderr"]) + 0.01 * note["infidelity"]
        total = note["infidelity"] + note["target_infidelity"]
        assert total == pytest.approx(result.infidelity[-1], abs=allowed)


def quiet_design(target, drift=None, controls=QUADRATURES, times=None, **options):
    times = np.arange(0.0, 21, 2) if times is None else times
    options = {"max_norm": RABI} | options
    return qf.optimize_pulse(drift, controls, times, target=target, seeds=1, **options)


def test_a_weighted_target_does_not_excuse_a_program_that_differs():
    aim = {"psi0": qutip.basis(2, 1), "times": np.arange(0.0, 7, 2)}
    design = quiet_design(qutip.qdiags([0.5, 0.1]), 0.03 * Z, **aim)
    with pytest.warns(qf.AccuracyWarning, match=r"differs .* infidelity of 0\.0[0-4]"):
        design.to_program(Device(NS, RABI / NS), time_unit=NS)


def test_stands_in_for_a_gate_in_a_circuit():
    hadamard, device = (X + Z) / np.sqrt(2), Device(NS, RABI / NS)
    program = quiet_design(hadamard).to_program(device, time_unit=NS, name="h")
    assert (program.duration, program.name) == (20, "h")
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.s(0)
    played = noiseless_gate(circuit, device.with_gates(pulses={"h": program}))
    assert distance(played, qutip.qdiags([1, 1j], 0) * hadamard) < 1e-10


@pytest.mark.parametrize("sign", [1, -1], ids=["physical drift", "mirrored drift"])
def test_three_levels_and_free_phases_in_either_convention(sign):
    drift, controls, _ = transmon(sign * ANHARMONICITY)
    target = (-0.25j * np.pi * Y).expm()
    design = quiet_design(target, drift, controls, subspace=[0, 1], up_to="local_z")
    assert abs(design.result.target_phases[0]) > 0.01
    device = Device(NS, RABI / NS, anharmonicities=ANHARMONICITY / NS)
    program = design.to_program(device, time_unit=NS)
    assert program.phase_sign == -sign
    assert distance(noiseless_gate(program, device), target) < 1e-9


def test_two_qubits_are_in_qiskits_order():
    one = qutip.qeye(2)
    controls = [X & one, one & Y]
    design = quiet_design(X & (-0.3j * Y).expm(), None, controls, max_norm=None, bounds=(-0.2, 0.2))
    device = Device(NS, [RABI / NS, 2 * RABI / NS])
    program = design.to_program(device, ["d1", "d0"], time_unit=NS)
    assert distance(noiseless_gate(program, device), X & (-0.3j * Y).expm()) < 1e-10
    with pytest.raises(ValueError, match=r"controls\[0\] is not a quadrature.*qubit 0"):
        design.to_program(device, ["d0", "d1"], time_unit=NS)
    with pytest.raises(ValueError, match="channels must be given"):
        design.to_program(device, time_unit=NS)


def test_warns_when_the_device_is_not_the_model():
    device = Device(NS, RABI / NS, anharmonicities=ANHARMONICITY / NS)
    with pytest.warns(qf.AccuracyWarning, match="differs on device from the design"):
        quiet_design(X).to_program(device, time_unit=NS)


def test_segments_that_are_not_whole_samples_keep_their_area():
    design = quiet_design(X, controls=[X / 2], times=[0, 3.3, 7.7], max_norm=None, bounds=(0, 0.7))
    (play,) = design.to_program(Device(NS, RABI / NS), time_unit=NS).instructions
    assert len(play.value) == 8
    assert RABI * play.value.sum() == pytest.approx(np.pi)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time_unit": 1.0}, "Give time_unit"),
        ({"time_unit": NS / 10}, "the most is 1"),
        ({"channels": "u3"}, "channels has 'u3'"),
        ({"channels": ["d0"]}, "one for each of the 2 controls"),
        ({"qubits": [0, 1], "channels": "d0"}, "qubits must list"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        quiet_design(X).to_program(Device(NS, RABI / NS), **{"time_unit": NS} | arguments)
