"""Each recipe in the manual, against the other package's own answer or a closed form."""

import numpy as np
import pytest
import qutip

import qfid_plugin as qf

from manual import run_section

TIGHT = {"atol": 1e-12, "rtol": 1e-10}


def recipe(title):
    return run_section("recipes.md", title)


def test_an_extra_level_is_non_hermitian_decay():
    found = recipe("Non-Hermitian decay")
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    shifts = (0.3 * nodes - 0.5j * found["gamma"]).tolist()
    finals = [(-1j * (found["H"] + b * found["r"].proj())).expm() * found["g"] for b in shifts]
    overlap = np.average([abs(found["g"].overlap(psi)) ** 2 for psi in finals], weights=weights)
    norm = np.average([psi.norm() ** 2 for psi in finals], weights=weights)
    assert found["result"].infidelity[-1] == pytest.approx(1 - overlap, rel=1e-3)
    assert found["result"].leakage[-1] == pytest.approx(1 - norm, rel=1e-3)


@pytest.fixture(scope="module")
def pulser_recipe():
    pytest.importorskip("pulser_simulation")
    return recipe("Pulser")


def pulser_sequence(pulser, steps):
    """Each step is a pulse (channel, ns, area, detuning, phase), or a new (channel, target)."""
    register = pulser.Register({"a": (0, 0), "b": (8, 0), "c": (3, 9)})
    sequence = pulser.Sequence(register, pulser.MockDevice)
    for channel, *values in steps:
        if channel not in sequence.declared_channels and channel != "dmm_0":
            sequence.declare_channel(channel, channel.rstrip("2"))
        if len(values) == 1:
            sequence.target(values[0], channel)
        elif channel == "dmm_0":
            sequence.config_detuning_map(register.define_detuning_map(values[0]), channel)
            sequence.add_dmm_detuning(pulser.ConstantWaveform(150, values[1]), channel, "no-delay")
        else:
            # A negative area stands for a square pulse.
            length, area, detuning, phase = values
            shape = pulser.BlackmanWaveform(length, abs(area))
            if area < 0:
                shape = pulser.ConstantWaveform(length, -1000 * area / length)
            sequence.add(pulser.Pulse.ConstantDetuning(shape, detuning, phase), channel, "no-delay")
    return sequence


def distance_from_the_emulator(found, sequence):
    """The larger infidelity, of our solver and of QuTiP's, under the recipe's H."""
    from pulser_simulation import QutipBackendV2

    options = TIGHT | {"max_step": 1e-3, "nsteps": 10**6}
    final = QutipBackendV2(sequence).run().final_state.to_qobj().unit()
    H, drive, n, times = found["from_pulser"](sequence)
    start, ends = qutip.tensor([found["g"]] * len(n)), times[[0, -1]]
    ours = qf.fidsolve(H, start, ends, (drive, qf.QuasiStaticNoise(1e-3)), target=final).floor[-1]
    reached = qutip.sesolve(H, start, ends, options=options).states[-1]
    return max(ours, 1 - abs(final.overlap(reached)) ** 2)


GLOBAL, LOCAL = "rydberg_global", "rydberg_local"
PULSER_STEPS = {
    "global": [(GLOBAL, 100, 1.3, 2.0, 0.3), (GLOBAL, 80, 1.1, -3.0, 1.9)],
    "local, skipping atoms": [(LOCAL, "b"), (LOCAL, 120, 1.7, -2.0, 1.3)],
    "retargeted": [
        (LOCAL, "a"),
        (LOCAL, 100, 1.2, 3.0, 0.4),
        (LOCAL, ["b", "c"]),
        (LOCAL, 80, 2.0, -1.0, 2.2),
    ],
    "overlapping, one phase": [
        (GLOBAL, 160, 1.2, 0.0, np.pi / 2),
        (LOCAL, "b"),
        (LOCAL, 160, 1.0, 0.0, np.pi / 2),
    ],
    "overlapping squares": [
        (GLOBAL, 160, -1.4, 2.0, 0.7),
        (LOCAL, "a"),
        (LOCAL, 60, -0.9, -4.0, 2.1),
        (LOCAL, "c"),
        (LOCAL, 140, -1.1, 1.0, 4.0),
    ],
    "two local channels": [
        (LOCAL, "a"),
        (LOCAL, 100, -1.2, 1.0, 0.5),
        (LOCAL + "2", "b"),
        (LOCAL + "2", 150, -1.2, 1.0, 0.5),
    ],
    "detuning map": [(GLOBAL, 120, 2.0, 1.0, 0.9), ("dmm_0", {"a": 0.3, "c": 0.7}, -8.0)],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Pulser may add")
@pytest.mark.parametrize("name", PULSER_STEPS)
def test_a_pulser_sequence_ends_in_the_state_of_its_emulator(pulser_recipe, name):
    sequence = pulser_sequence(pulser_recipe["pulser"], PULSER_STEPS[name])
    assert distance_from_the_emulator(pulser_recipe, sequence) < 1e-7


@pytest.mark.slow
def test_two_global_channels_follow_the_emulator_with_a_warning(pulser_recipe):
    steps = [(GLOBAL, 100, 1.3, 2.0, 0.3), (GLOBAL + "2", 140, 1.1, -3.0, 1.9)]
    sequence = pulser_sequence(pulser_recipe["pulser"], steps)
    with pytest.warns(UserWarning, match="may add the phases"):
        assert distance_from_the_emulator(pulser_recipe, sequence) < 1e-7


@pytest.mark.slow
def test_the_pulser_recipe_refuses_a_raman_pulse(pulser_recipe):
    steps = [(GLOBAL, 100, 1.3, 0, 0), ("raman_local", "a"), ("raman_local", 100, 1.0, 0, 0)]
    with pytest.raises(ValueError, match="Rydberg channels only"):
        pulser_recipe["from_pulser"](pulser_sequence(pulser_recipe["pulser"], steps))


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
