from math import pi, tau

import numpy as np
import pytest
import qutip

import qfid_plugin as qf
from qfid_plugin.qiskit import (
    ControlNoise,
    Device,
    Instruction,
    PulseProgram,
    annotate,
    estimate,
    noiseless_gate,
    to_sse,
)

DT, RABI = 1e-9, pi * 1e8
QUBIT, TWO = Device(DT, RABI), Device(DT, [RABI, RABI])
COUPLED = {"frequencies": [tau * 5.1e9, tau * 5e9], "couplings": {(0, 1): tau * 3e6}}
CROSS = Device(DT, RABI, **COUPLED, controls={"u0": (0, 1)})
FLIP = np.full(20, 0.5)
STATIC = qf.QuasiStaticNoise(0.05)


def arrays(**samples):
    return PulseProgram.from_arrays(DT, samples)


def idle(samples):
    return PulseProgram(DT, [Instruction("delay", "d0", 0, samples)])


def test_amplitude_noise_follows_the_envelope():
    samples = np.r_[np.linspace(0, 1, 11), np.zeros(30), 0.2, 0.2] * np.exp(0.7j)
    gamma = 1e-5
    result = estimate(arrays(d0=samples), QUBIT, ControlNoise(qf.WhiteNoise(gamma)), psi0="0")
    variance = (gamma * RABI) ** 2 * DT * np.sum(np.abs(samples) ** 2)
    assert result.infidelity[-1] == pytest.approx(-np.expm1(-variance / 2) / 2, rel=1e-9)


def test_detuning_is_in_radians_per_second_and_acts_while_idle():
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1e6))
    result = estimate(idle(700), QUBIT, noise, psi0=np.sqrt([0.5, 0.5]))
    assert result.mean[-1] == pytest.approx((1 + np.exp(-(0.7**2) / 2)) / 2)


@pytest.mark.parametrize("kind", ["detuning", "phase"])
def test_shared_noise_spares_one_bell_state_and_doubles_on_the_other(kind):
    process, even, odd = qf.QuasiStaticNoise(1e6), [1, 0, 0, 1], [0, 1, 1, 0]

    def coherence(noise, state):
        return 2 * estimate(idle(500), TWO, noise, psi0=np.sqrt(0.5) * np.array(state)).mean[-1] - 1

    for shared in (ControlNoise(**{kind: process}, shared=True), {(0, 1): process}):
        noise = shared if isinstance(shared, ControlNoise) else ControlNoise(**{kind: shared})
        assert coherence(noise, odd) == pytest.approx(1)
        assert coherence(noise, even) == pytest.approx(np.exp(-4 * 0.25 / 2))
    assert coherence(ControlNoise(**{kind: process}), odd) == pytest.approx(np.exp(-0.25))


def test_amplitude_noise_reaches_only_the_channels_named():
    program = arrays(d0=FLIP, d1=FLIP / 2)
    for key, angle in (("d0", pi), (1, pi / 2)):
        result = estimate(program, TWO, ControlNoise({key: STATIC}), psi0="00")
        assert result.mean[-1] == pytest.approx((1 + np.exp(-((0.05 * angle) ** 2) / 2)) / 2)


def drifting(samples, rates, parts=8):
    """The program with each channel's phase really drifting, in finer samples."""
    times = (np.arange(parts * max(map(len, samples.values()))) + 0.5) * DT / parts
    return PulseProgram.from_arrays(
        DT / parts,
        {c: np.repeat(s, parts) * np.exp(1j * rates[c] * times) for c, s in samples.items()},
    )


def infidelity_under_drift(samples, rates, followed):
    """From noiseless runs alone: `followed` is the drift of each qubit's frame."""
    device = Device(DT / 8, RABI, **COUPLED, controls={"u0": (0, 1)})
    ideal = noiseless_gate(drifting(samples, dict.fromkeys(samples, 0)), device)
    angles = np.array([0, followed[0], followed[1], sum(followed)]) * len(samples["u0"]) * DT
    actual = np.exp(1j * angles)[:, None] * noiseless_gate(drifting(samples, rates), device)
    return 0.8 * (1 - abs(np.vdot(ideal, actual) / 4) ** 2)


RAMP = np.sin(np.linspace(0, pi, 200)) ** 2
ECHO = {"u0": 0.6 * RAMP, "d1": 0.1j * RAMP}


def test_shared_phase_noise_is_exact_with_couplings_and_control_channels():
    rate = 2e4
    noise = ControlNoise(phase=qf.QuasiStaticNoise(rate), shared=True)
    expected = infidelity_under_drift(ECHO, {"u0": rate, "d1": rate}, (rate, rate))
    assert estimate(arrays(**ECHO), CROSS, noise).infidelity[-1] == pytest.approx(expected, 1e-3)


def test_one_carriers_phase_under_cross_resonance_warns_and_errs_within_its_estimate():
    rate = 2e4
    with pytest.warns(qf.AccuracyWarning, match="phase q1 is approximate"):
        noted = annotate(arrays(**ECHO), CROSS, ControlNoise(phase={1: qf.QuasiStaticNoise(rate)}))
    note = noted.metadata["qfid"]
    expected = infidelity_under_drift(ECHO, {"u0": rate, "d1": rate}, (0, rate))
    assert note["frame"]["phase_noise_error"] == pytest.approx(0.3**2, rel=0.02)
    assert note["infidelity"] == pytest.approx(expected, rel=note["frame"]["phase_noise_error"])
    assert "approximate" in note["warnings"][0]


def test_the_stated_error_counts_a_phase_approximation_too_small_for_a_warning():
    rate, weak = 2e4, {name: samples / 5 for name, samples in ECHO.items()}
    result = estimate(arrays(**weak), CROSS, ControlNoise(phase={1: qf.QuasiStaticNoise(rate)}))
    expected = infidelity_under_drift(weak, {"u0": rate, "d1": rate}, (0, rate))
    assert 0.06**2 < result.error < 0.01
    assert result.infidelity[-1] == pytest.approx(expected, rel=result.error)
    assert "off-resonant" in result.notes[-1]


def test_phase_noise_that_no_frame_follows_is_refused():
    with pytest.raises(ValueError, match=r"only some of the channels.*u0"):
        estimate(arrays(**ECHO), CROSS, ControlNoise(phase={"d1": STATIC}))
    resonant = Device(DT, RABI, **COUPLED | {"frequencies": [3e10, 3e10]}, basis="bare")
    with pytest.raises(ValueError, match="phase q0 cannot be followed by a frame"):
        estimate(idle(100), resonant, ControlNoise(phase=STATIC))


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (ControlNoise({"d7": STATIC}), "amplitude noise on 'd7' matches no channel"),
        (ControlNoise(detuning={0: STATIC, 5: STATIC}), "detuning noise on 5 matches no channel"),
        (ControlNoise({"d1": STATIC}), "amplitude d1, which matches no channel in use"),
    ],
)
def test_noise_that_matches_no_channel_is_named(noise, message):
    with pytest.raises(ValueError, match=message):
        estimate(arrays(d0=FLIP), TWO, noise)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"amplitude": 0.01}, "amplitude must be a noise process"),
        ({"phase": {0: 0.01}}, r"phase\[0\] must be a noise process"),
        ({"phase": {(0, "d1"): STATIC}}, "A key of phase"),
        ({"phase": {0: STATIC}, "shared": True}, "single process"),
        ({"phase": STATIC, "shared": "laser"}, "shared must be"),
    ],
)
def test_bad_noise_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ControlNoise(**arguments)


@pytest.mark.parametrize("anharmonicity", [None, -2e6])
def test_coherence_falls_by_e_at_t2_with_t1s_share_counted_once(anharmonicity):
    device = Device(1e-7, 1e6, anharmonicities=anharmonicity, t1=50e-6, t2=30e-6)
    wait = PulseProgram(1e-7, [], duration=300)
    result = estimate(wait, device, ControlNoise(), psi0=np.sqrt([0.5, 0.5]), ntraj=2)
    assert 2 * result.lindblad[-1] - 1 == pytest.approx(np.exp(-1), abs=1e-8)
    assert 2 * result.mean[-1] - 1 == pytest.approx(np.exp(-1), abs=1e-4)


def test_unpacking_warns_that_it_leaves_t1_out():
    sse = to_sse(idle(10), Device(DT, RABI, t1=1e-4), ControlNoise())
    with pytest.warns(qf.AccuracyWarning, match="T1 and T2"):
        _, _, _ = sse
    assert sse.c_ops == [100 * qutip.destroy(2)]


def test_the_qutip_form_gives_the_same_distribution():
    program = arrays(u0=0.6 * RAMP[::5], d0=0.3j * RAMP[::10], d1=0.3j * RAMP[::10] * (1 + 1e-6))
    noise = ControlNoise(qf.QuasiStaticNoise(2e-3), qf.OUFieldNoise(1e5, 2e-8))
    sse = to_sse(program, CROSS, noise)
    direct, ours = qf.gatesolve(*sse, subspace=sse.subspace), estimate(program, CROSS, noise)
    assert direct.infidelity[-1] == pytest.approx(ours.infidelity[-1], rel=1e-3)
    assert direct.std[-1] == pytest.approx(ours.std[-1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [2, 4])
def test_the_lindblad_figure_is_that_of_mesolve(levels):
    device = Device(DT, RABI, **COUPLED, anharmonicities=-2e9, levels=levels)
    program = arrays(d0=[0.9, 0.5j], d1=[0.5j, 1, 0.3])
    noise = ControlNoise(qf.WhiteNoise(3e-7), qf.WhiteNoise(100.0))
    sse = to_sse(program, device, noise)
    start = qutip.basis([levels] * 2, [0, 1])
    ideal = qutip.sesolve(sse.H, start, sse.tlist, options=sse.options).states[-1]
    c_ops = [process.gamma * operator for operator, process in sse.noise_ops]
    rho = qutip.mesolve(sse.H, start, sse.tlist, c_ops, options=sse.options).states[-1]
    ours = estimate(program, device, noise, psi0=start).lindblad[-1]
    assert 1 - ours == pytest.approx(1 - qutip.expect(rho, ideal), rel=2e-3)


def test_fast_phase_noise_on_one_carrier_of_a_cross_resonance_pair_warns():
    """(Ω/Δ)² is under 1%, yet a direct simulation gives three times this frame's infidelity."""
    program = PulseProgram.from_arrays(DT, {"u0": np.full(1000, 0.18)})
    fast, slow = (qf.OUPhaseNoise(0.02 * (2 * k) ** 0.5, k, stationary=True) for k in (3e8, 1e5))
    to_sse(program, CROSS, ControlNoise(phase={1: slow}))
    with pytest.warns(qf.AccuracyWarning, match=r"phase q1 is approximate.* \d\d\d%"):
        to_sse(program, CROSS, ControlNoise(phase={1: fast}))


def test_a_tone_that_its_samples_weaken_warns():
    steps = [Instruction("shift_frequency", "d0", 0, -330e6), Instruction("play", "d0", 0, FLIP)]
    with pytest.warns(qf.AccuracyWarning, match="weakens that tone by 17%"):
        to_sse(PulseProgram(DT, steps), QUBIT, ControlNoise())


def test_zz_is_an_error_against_the_program_without_it():
    zeta, program = 2e6, PulseProgram(DT, [], duration=500)
    noise = ControlNoise(detuning={0: qf.QuasiStaticNoise(1e5)}, zz={(1, 0): zeta})
    note = annotate(program, TWO, noise, psi0=np.full(4, 0.5), seeds=1).metadata["qfid"]
    coherence, turn = np.exp(-(0.05**2) / 2), np.exp(1j * zeta * 500 * DT)
    expected = (4 + abs(1 + turn) ** 2 + 4 * coherence * (1 + turn).real) / 16
    assert note["mean"] == pytest.approx(expected, abs=1e-5 + 4 * note["stderr"])
    alone = {"detuning q0": (1 - coherence) / 2, "zz": 1 - abs(3 + turn) ** 2 / 16}
    shares = {name: value / sum(alone.values()) for name, value in alone.items()}
    assert note["shares"] == pytest.approx(shares, rel=0.01)
    with pytest.warns(UserWarning, match="pass the solver a target"):
        assert to_sse(program, TWO, noise).H.diag() == pytest.approx([0, 0, 0, zeta])


def test_fully_correlated_amplitudes_are_one_shared_source():
    program, options = arrays(d0=FLIP, d1=FLIP / 2), {"psi0": "zeros"}
    shared = estimate(program, TWO, ControlNoise(STATIC, shared=True), **options)
    joined = estimate(program, TWO, ControlNoise(STATIC, correlation={"amplitude": 1}), **options)
    assert joined.infidelity[-1] == pytest.approx(shared.infidelity[-1], rel=1e-6)
    assert joined.std[-1] == pytest.approx(shared.std[-1], rel=1e-6)


def test_an_annotation_with_losses_does_not_sample():
    class Refusing:
        def submit(self, *arguments):
            pytest.fail("trajectories were run")

    lossy, noise = Device(DT, RABI, t1=2e-5), ControlNoise(detuning=qf.OUFieldNoise(1e6, 1e-7))
    note = annotate(arrays(d0=FLIP), lossy, noise, executor=Refusing()).metadata["qfid"]
    assert (note["method"], note["ntraj"], note["stderr"]) == ("weak", None, 0)
    relaxation = 20 * DT / 2e-5 / 3
    share = relaxation / (relaxation + estimate(arrays(d0=FLIP), QUBIT, noise).infidelity[-1])
    assert note["shares"]["relaxation"] == pytest.approx(share, rel=0.01)
    assert sum(row["infidelity_change"] for row in note["instructions"]) == pytest.approx(
        note["infidelity"]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"zz": {0: 1e5}}, "pair of different qubits"),
        ({"zz": {(0, 1): 1e5, (1, 0): 1e5}}, "twice"),
        ({"zz": {(0, 1): np.nan}}, "must be finite"),
        ({"zz": {(0, 7): 1e5}}, "zz noise on 7 matches no channel or qubit"),
        ({"detuning": STATIC, "correlation": 0.5}, "dictionary by kind"),
        ({"detuning": STATIC, "correlation": {"phase": 0.5}}, "single process"),
        ({"detuning": STATIC, "correlation": {"detuning": 1.5}}, "positive semidefinite"),
        ({"detuning": STATIC, "correlation": {"detuning": [[1]]}}, "qubit 1 is simulated"),
        ({"detuning": STATIC.map(abs), "correlation": {"detuning": 0.5}}, "not Gaussian"),
    ],
)
def test_bad_noise_between_qubits_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate(arrays(d0=FLIP), TWO, ControlNoise(**arguments))
