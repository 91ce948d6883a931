"""Each recipe in the manual, against the other package's own answer or a closed form."""

import numpy as np
import pytest
import qutip

import qfid_plugin as qf

from manual import run_section

TIGHT = {"atol": 1e-12, "rtol": 1e-10}


def recipe(title):
    return run_section("recipes.md", title)


def test_toggled_noise_gives_the_ramsey_and_echo_decays():
    found = recipe("Ideal decoupling pulses")
    x, scale = found["T"] / found["drift"].tau, 2 * (found["drift"].sigma * found["drift"].tau) ** 2
    ramsey, echo = x - 1 + np.exp(-x), x - 3 + 4 * np.exp(-x / 2) - np.exp(-x)
    for count, variance in enumerate([scale * ramsey, scale * echo]):
        result = found["cpmg"](count)
        assert result.method == "exact"
        assert result.mean[-1] == pytest.approx((1 + np.exp(-variance / 2)) / 2, abs=1e-9)


def test_an_extra_level_is_non_hermitian_decay():
    found = recipe("Non-Hermitian decay")
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    shifts = (0.3 * nodes - 0.5j * found["gamma"]).tolist()
    finals = [(-1j * (found["H"] + b * found["r"].proj())).expm() * found["g"] for b in shifts]
    overlap = np.average([abs(found["g"].overlap(psi)) ** 2 for psi in finals], weights=weights)
    norm = np.average([psi.norm() ** 2 for psi in finals], weights=weights)
    assert found["result"].infidelity[-1] == pytest.approx(1 - overlap, rel=1e-3)
    assert found["result"].leakage[-1] == pytest.approx(1 - norm, rel=1e-3)


@pytest.mark.slow
def test_a_pulser_sequence_ends_in_the_state_of_its_emulator():
    emulators = pytest.importorskip("pulser_simulation")
    found = recipe("Pulser")
    pulser, sequence = found["pulser"], found["sequence"]
    # A second phase, and a pulse on one atom, expose the signs and the order of the atoms.
    sequence.declare_channel("local", "rydberg_local", initial_target="b")
    shape = pulser.BlackmanWaveform(200, 1.1)
    sequence.add(pulser.Pulse.ConstantDetuning(shape, -2.0, 1.3), "local")
    H, drive, _, times = found["from_pulser"](sequence)
    final = emulators.QutipBackendV2(sequence).run().final_state.to_qobj().unit()
    start, noise = found["g"] & found["g"], (drive, qf.QuasiStaticNoise(0.01))
    assert qf.fidsolve(H, start, times[[0, -1]], noise, target=final).floor[-1] < 1e-7


@pytest.mark.slow
def test_the_floor_is_the_error_of_a_qutip_qip_processor():
    pytest.importorskip("qutip_qip")
    found = recipe("qutip-qip")
    final = found["processor"].run_state(qutip.basis(3, 0), options=dict(TIGHT)).states[-1]
    assert found["result"].floor[-1] == pytest.approx(1 - final[1, 1].real, rel=1e-4)


@pytest.mark.slow
def test_a_fluxonium_dephases_at_the_rate_of_scqubits():
    pytest.importorskip("scqubits")
    found = recipe("scqubits")
    t, result = 1000, found["result"]
    rate = found["qubit"].tphi_1_over_f_flux(A_noise=found["A"], t_exp=t, get_rate=True)
    # scqubits keeps only the logarithm of the integral over the spectrum.
    logarithm = -np.log(2 * np.pi * 1e-9 * t)
    exponent = (rate * t) ** 2 / 2 * (1 + (1.5 - np.euler_gamma) / logarithm)
    assert result.method == "exact"
    assert -np.log(2 * result.mean[-1] - 1) == pytest.approx(exponent, rel=1e-3)
