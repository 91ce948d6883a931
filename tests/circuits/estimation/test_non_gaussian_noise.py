"""Noise that is not Gaussian, on the amplitude of a π pulse, through each Qiskit function."""

import numpy as np
import pytest
import scipy.linalg
from qiskit import QuantumCircuit
from qiskit.circuit.library import XGate
from qiskit.transpiler import InstructionProperties, Target

import qfid_plugin as qf
from qfid_plugin.qiskit import (
    ControlNoise,
    Device,
    PulseProgram,
    annotate,
    estimate,
    to_noise_model,
    to_target,
)

pytest.importorskip("numba")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
T = 20e-9
DEVICE = Device(1e-9, np.pi * 1e8).with_gates(durations={"x": T})
LEVELS = np.linspace(-0.2, 0.6, 300)


class Uniform(qf.NoiseProcess):
    def sample_paths(self, times, ntraj, rng):
        return rng.uniform(-0.5, 0.5, (ntraj, 1)) * times


# Each process, with E cos θ for the angle θ = πX(T)/T by which the pulse is too long.
CASES = {
    "telegraph": (
        qf.TelegraphNoise(0.8, 0.5 / T),
        scipy.linalg.expm([[0.8j * np.pi - 0.5, 0.5], [0.5, -0.8j * np.pi - 0.5]]).sum().real / 2,
    ),
    "mapped": (qf.QuasiStaticNoise(0.5).map(np.square), ((1 - 0.5j * np.pi) ** -0.5).real),
    "recorded": (
        qf.RecordedNoise([0, T], np.c_[LEVELS, LEVELS], kind="field"),
        np.cos(np.pi * LEVELS).mean(),
    ),
    "own": (Uniform(), 2 / np.pi),
}
each_case = pytest.mark.parametrize(("process", "coherence"), CASES.values(), ids=CASES)
# Four standard errors of a fidelity, whose deviation is below 0.35 here, on 1000 paths.
TOLERANCE = 4 * 0.35 / np.sqrt(1000)


def flip():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    return circuit


@each_case
@pytest.mark.parametrize("program", [flip(), PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 20})])
def test_estimate(program, process, coherence):
    result = estimate(program, DEVICE, ControlNoise(process), psi0=[1, 0], seeds=1)
    assert result.method == "sampled"
    assert result.mean[-1] == pytest.approx((1 + coherence) / 2, abs=4 * result.stderr[-1])
    if isinstance(process, qf.RecordedNoise):
        assert result.samples[:, -1] == pytest.approx(np.cos(np.pi * LEVELS / 2) ** 2, abs=1e-3)


@each_case
def test_annotate(process, coherence):
    annotated = annotate(flip(), DEVICE, ControlNoise(process), seeds=1)
    (record,) = annotated.metadata.values()
    assert record["mean"] == pytest.approx((2 + coherence) / 3, abs=TOLERANCE)


@each_case
def test_to_target(process, coherence):
    target = Target(num_qubits=1, dt=1e-9)
    target.add_instruction(XGate(), {(0,): InstructionProperties(duration=T)})
    rated = to_target(target, DEVICE, ControlNoise(process), seeds=1)
    assert rated["x"][0,].error == pytest.approx((1 - coherence) / 3, abs=TOLERANCE)


@each_case
def test_to_noise_model(process, coherence):
    aer = pytest.importorskip("qiskit_aer")
    model, saving = to_noise_model(flip(), DEVICE, ControlNoise(process)), flip()
    saving.save_probabilities()
    run = aer.AerSimulator(method="density_matrix", noise_model=model).run(saving)
    assert run.result().data()["probabilities"][1] == pytest.approx(
        (1 + coherence) / 2, abs=TOLERANCE
    )
