import json
import subprocess
import sys
from importlib.util import find_spec
from math import pi

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit.circuit.library import RYGate, RZGate, XGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Statevector
from scipy.stats import norm

import qfid_plugin as qf
from qfid_plugin.qiskit import (
    ControlNoise,
    Device,
    Instruction,
    PulseProgram,
    annotate,
    draw,
    estimate,
)

DT, RABI = 1e-9, pi * 1e8
QUBIT = Device(DT, RABI)
FLIP = PulseProgram.from_arrays(DT, {"d0": [0.5] * 20})
AMPLITUDE = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))


def note(*arguments, **named):
    return annotate(*arguments, **named).metadata["qfid"]


def test_the_annotation_is_plain_json_on_a_copy(tmp_path):
    program = PulseProgram(DT, FLIP.instructions, name="x", metadata={"run": [1]})
    noted = annotate(program, QUBIT, AMPLITUDE, psi0=Statevector.from_label("0"))
    assert program.metadata == {"run": [1]} == {"run": noted.metadata["run"]}
    assert noted.metadata["run"] is not program.metadata["run"]
    noted.save(tmp_path / "x.json")
    found = PulseProgram.load(tmp_path / "x.json").metadata["qfid"]
    assert found == noted.metadata["qfid"]
    spread = 0.05 * pi
    assert found["mean"] == pytest.approx((1 + np.exp(-(spread**2) / 2)) / 2)
    assert found["std"] == pytest.approx(-np.expm1(-(spread**2)) / np.sqrt(8))
    assert found["quantiles"]["0.05"] == pytest.approx(np.cos(spread * norm.isf(0.025) / 2) ** 2)
    assert found["lindblad"] == pytest.approx(found["mean"])
    assert (found["method"], found["quantity"], found["leakage"]) == ("exact", "state", 0)


def test_the_annotation_records_its_frame():
    steps = [*FLIP.instructions, Instruction("shift_phase", "d0", 20, 0.4)]
    frame = note(PulseProgram(DT, steps), Device(DT, RABI, frequencies=3e10), AMPLITUDE)["frame"]
    assert frame == {
        "approximation": "rotating wave",
        "basis": "dressed",
        "phase_sign": -1,
        "carriers": [3e10],
        "final_phases": {"d0": 0.4},
        "phase_noise_error": 0,
    }


@pytest.mark.parametrize("target", [XGate(), Operator(XGate()), [[0, 1], [1, 0]]])
def test_a_miscalibration_shows_in_the_target_and_not_in_the_fidelity(target):
    found = note(FLIP, Device(DT, 1.1 * RABI), ControlNoise(), target=target)
    assert found["mean"] == 1
    assert found["target_infidelity"] == pytest.approx(2 / 3 * np.sin(0.05 * pi) ** 2)


def test_a_target_in_the_other_phase_convention_warns():
    program = PulseProgram.from_arrays(DT, {"d0": [0.5j] * 10})
    with pytest.warns(qf.AccuracyWarning, match=r"phase_sign=\+1"):
        found = note(program, QUBIT, AMPLITUDE, target=RYGate(pi / 2), psi0="0")
    assert found["target_infidelity"] == pytest.approx(1)


def test_a_virtual_gate_is_annotated_as_free_of_noise():
    program = PulseProgram(DT, [Instruction("shift_phase", "d0", 0, -0.3)])
    found = note(program, Device(DT, RABI, phase_sign=1), AMPLITUDE, target=RZGate(0.3))
    assert (found["mean"], found["duration"], found["instructions"]) == (1, 0, [])
    assert found["target_infidelity"] < 1e-20
    with pytest.raises(ValueError, match="takes no time"):
        estimate(program, QUBIT, AMPLITUDE)


def test_leakage_is_the_population_that_leaves_the_qubit():
    # Without anharmonicity the drive makes a coherent state, here of mean number 1/4.
    oscillator = Device(DT, 1e8, anharmonicities=0, levels=12)
    found = note(FLIP, oscillator, ControlNoise(), psi0="0")
    assert found["leakage"] == pytest.approx(1 - 1.25 * np.exp(-0.25))


def test_the_breakdown_covers_gaps_adds_up_and_shows_an_echo():
    steps = [
        Instruction("delay", "d0", 0, 1000),
        Instruction("play", "d0", 1000, [10.0], label="echo"),
    ]
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1e4))
    program = PulseProgram(DT, steps, duration=1501)
    found = note(program, QUBIT, noise, psi0=np.sqrt([0.5, 0.5]))
    rows = found["instructions"]
    assert [(row["label"], row["stop"]) for row in rows] == [
        ("delay", 1000),
        ("echo", 1001),
        ("idle", 1501),
    ]
    changes = [row["infidelity_change"] for row in rows]
    assert changes == pytest.approx([2.5e-5, 0, -0.75 * 2.5e-5], abs=1e-8)
    assert sum(changes) == pytest.approx(found["infidelity"])


def test_a_programs_own_spans_replace_its_instructions_in_the_breakdown():
    program = PulseProgram(DT, FLIP.instructions, spans=[("a", 0, 7, ["d0"]), ("b", 7, 20)])
    first, second = note(program, QUBIT, AMPLITUDE, psi0="0")["instructions"]
    assert (first["label"], second["label"]) == ("a", "b")
    assert first["infidelity_change"] == pytest.approx(-np.expm1(-((0.0175 * pi) ** 2) / 2) / 2)


@pytest.mark.parametrize(
    ("method", "sigma", "how"),
    [
        ("exact", 0.3, "separate runs"),
        ("weak", 1e-3, "first order"),
        ("sampled", 1e-3, "first order"),
        ("sampled", 1.0, "separate runs"),
    ],
)
def test_shares_mean_the_same_for_every_method(method, sigma, how):
    program = PulseProgram.from_arrays(DT, {"d0": [2.5] * 4, "d1": [1.25] * 4})
    noise = ControlNoise(dict.fromkeys([0, 1], qf.QuasiStaticNoise(sigma)))
    options = {"ntraj": 100, "seeds": 1} if method == "sampled" else {}
    found = note(program, Device(DT, [RABI] * 2), noise, psi0="00", method=method, **options)
    alone = -np.expm1(-((sigma * pi * np.array([1, 0.5])) ** 2) / 2)
    expected = dict(zip(["amplitude q0", "amplitude q1"], alone / alone.sum(), strict=True))
    assert (found["method"], found["shares_method"]) == (method, how)
    assert found["shares"] == pytest.approx(expected, rel=1e-4)
    assert json.loads(json.dumps(found, allow_nan=False)) == found


def test_relaxation_has_a_share():
    noise = ControlNoise(detuning=qf.WhiteNoise(300.0))
    device, wait = Device(DT, RABI, t2=2 / 300.0**2 / 3), PulseProgram(DT, [], duration=8)
    found = note(wait, device, noise, ntraj=40, seeds=2, quantiles=[0.5])
    assert found["shares"] == pytest.approx({"detuning q0": 0.25, "relaxation": 0.75}, abs=1e-3)


def test_noise_with_nothing_to_act_on_is_listed():
    assert note(FLIP, Device(DT, [RABI] * 2), AMPLITUDE)["unused_noise"] == ["amplitude q1"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"psi0": "00"}, "psi0 as a label"),
        ({"psi0": [1, 0, 0]}, "psi0 has dimension 3"),
        ({"target": np.eye(4)}, "target must be a gate on the 1 simulated"),
        ({"target": np.ones((2, 2))}, "target must be unitary"),
        ({"quantiles": [5]}, "quantiles must be a probability"),
        ({"qubits": [3]}, r"qubits \[3\] are not among"),
        ({"shots": 10}, r"unexpected arguments \['shots'\]"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        annotate(FLIP, QUBIT, AMPLITUDE, **arguments)


def test_a_fake_backend_is_not_taken_for_a_pulse_simulator():
    backend = GenericBackendV2(2, seed=0)
    with pytest.raises(TypeError, match="fake backends do not simulate pulses"):
        annotate(FLIP, backend, AMPLITUDE)
    with pytest.raises(ValueError, match="publishes no Hamiltonian"):
        Device.from_backend(backend, [0])


def test_only_a_qiskit_without_pulses_is_told_how_to_get_them():
    with pytest.raises(TypeError, match="program must be") as raised:
        annotate("schedule.qpy", QUBIT, AMPLITUDE)
    assert (".[pulse]" in str(raised.value)) == (find_spec("qiskit.pulse") is None)


@pytest.mark.slow
def test_importing_does_not_import_qiskit():
    code = "import sys, qfid_plugin.qiskit.convert.schedules; print('qiskit' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "False"


def test_the_drawing_puts_pulses_and_fidelity_on_one_time_axis():
    play = Instruction("play", "d0", 10, [0.5 + 0.25j] * 20, label=r"$\odd$")
    program = PulseProgram(DT, [play], duration=50, name=r"$\odd$")
    pulses, fidelity = draw(program, QUBIT, AMPLITUDE)
    pulses.figure.canvas.draw()
    assert pulses.get_xlim() == fidelity.get_xlim() == (0, 50 * DT)
    real, imaginary = pulses.lines[:2]
    assert real.get_xdata() == pytest.approx(np.array([0, 10, 30, 50]) * DT)
    assert (real.get_ydata()[1], imaginary.get_ydata()[1]) == (0.5, 0.25)
    assert fidelity.lines[0].get_ydata() == pytest.approx(estimate(program, QUBIT, AMPLITUDE).mean)
    assert len(fidelity.collections) == 2
    plt.close(pulses.figure)
