"""What OpenPulse programs mean: timing, phases, waveforms, and the physics that follows."""

from math import pi, tau

import numpy as np
import pytest
import qutip

import qfid_plugin as qf
from qfid_plugin.pulses.dynamics.signals import render
from qfid_plugin.pulses.openpulse import read_openpulse
from qfid_plugin.qiskit import (
    ControlNoise,
    Device,
    PulseProgram,
    annotate,
    estimate,
    noiseless_gate,
)

pytest.importorskip("openpulse")

DT, RABI = 1e-9, tau * 50e6
F0, F1 = 5.0123e9, 4.9e9
ONE = Device(DT, RABI, frequencies=tau * F0)
TWO = Device(DT, RABI, frequencies=[tau * F0, tau * F1], controls={"u1": (1, 0)})
HEAD = f"""OPENQASM 3.0;
defcalgrammar "openpulse";
const float f0 = {F0};
cal {{
    extern port d0; extern port d1; extern port u1; extern port m0;
    frame a = newframe(d0, f0, 0);
    frame b = newframe(d1, {F1}, 0);
    frame cross = newframe(u1, f0, 0);
    frame readout = newframe(m0, 7e9, 0);
}}
defcal x $0 {{ play(a, constant(0.5, 20dt)); }}
defcal x $1 {{ play(b, constant(0.25, 40dt)); }}
"""


def read(body, device=TWO, **options):
    return read_openpulse(HEAD + body, device, **options)


def starts(body):
    return [(s.channel, s.start) for s in read(body).instructions if s.kind == "play"]


def signal(body, device=TWO, **options):
    return render(read(body, device, **options), device)["d0"].samples


TRANSMON = Device(DT, RABI, frequencies=tau * F0, anharmonicities=-tau * 300e6)
NOISE = ControlNoise(
    amplitude=qf.QuasiStaticNoise(0.004), detuning=qf.OUFieldNoise(tau * 50e3, 50e-9)
)
T = np.arange(40) + 0.5 - 20
DRAG = 0.4 * np.exp(-(T**2) / 200) * (1 - 0.7j * T / 100)
SEQUENCE = """cal {
    play(a, drag(0.4, 40ns, 10ns, 0.7));
    shift_phase(a, 0.9);
    shift_frequency(a, 3e6);
    delay[30dt] a;
    play(a, constant(0.2 + 0.1im, 25dt));
    set_frequency(a, f0);
    shift_phase(a, -0.9 - tau * 3e6 * 55e-9);
    delay[15ns] a;
}"""


def assert_one_answer(first, second):
    assert np.allclose(
        noiseless_gate(first, TRANSMON), noiseless_gate(second, TRANSMON), rtol=0, atol=1e-10
    )
    one, other = (estimate(p, TRANSMON, NOISE, method="weak") for p in (first, second))
    assert one.infidelity[-1] > 1e-5
    assert one.infidelity[-1] == pytest.approx(other.infidelity[-1], rel=1e-6)
    assert one.std[-1] == pytest.approx(other.std[-1], rel=1e-6)


def test_openpulse_and_arrays_give_one_answer():
    tone = (0.2 + 0.1j) * np.exp(1j * (0.9 + tau * 3e6 * DT * np.arange(30, 55)))
    arrays = PulseProgram.from_arrays(DT, {"d0": np.r_[DRAG, np.zeros(30), tone, np.zeros(15)]})
    assert_one_answer(read(SEQUENCE, TRANSMON), arrays)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_openpulse_and_a_schedule_give_one_answer():
    pulse = pytest.importorskip("qiskit.pulse")
    d0 = pulse.DriveChannel(0)
    with pulse.build() as schedule:
        pulse.play(pulse.Waveform(DRAG), d0)
        pulse.shift_phase(0.9, d0)
        pulse.shift_frequency(3e6, d0)
        pulse.delay(30, d0)
        pulse.play(pulse.Constant(25, abs(0.2 + 0.1j), np.angle(0.2 + 0.1j)), d0)
        pulse.set_frequency(F0, d0)
        pulse.shift_phase(-0.9 - tau * 3e6 * 55e-9, d0)
        pulse.delay(15, d0)
    assert_one_answer(read(SEQUENCE, TRANSMON), schedule)


def test_two_tones_match_the_laboratory_frame():
    """Each oscillator is written out in full, and QuTiP makes no rotating-wave approximation."""
    device = Device(2e-11, tau * 10e6, frequencies=tau * F0)
    body = """
    cal { frame side = newframe(d0, f0 + 8e6, 0.3); }
    cal { play(a, constant(0.8, 20ns)); set_phase(a, 1.1); play(a, constant(0.8, 20ns)); }
    cal { delay[10ns] side; shift_frequency(side, -13e6); play(side, constant(0.6im, 30ns)); }
    """

    def voltage(t):
        main = 0.8 * np.cos(tau * F0 * t if t < 20e-9 else 1.1 + tau * F0 * (t - 20e-9))
        angle = 0.3 + tau * (F0 + 8e6) * 10e-9 + tau * (F0 - 5e6) * (t - 10e-9)
        return main - 0.6 * np.sin(angle) * (t >= 10e-9)

    H = [tau * F0 * 1e-9 * qutip.num(2), [tau * 0.01 * qutip.sigmax(), lambda t: voltage(t * 1e-9)]]
    options = {"atol": 1e-10, "rtol": 1e-9, "nsteps": 10**6}
    lab = qutip.sesolve(H, qutip.basis(2, 0), [0, 40], options=options).states[-1].full()[:, 0]
    lab[1] *= np.exp(1j * (1.1 + tau * F0 * 20e-9))  # into the frame `a`
    assert 0.1 < abs(lab[1]) < 0.95
    assert np.allclose(noiseless_gate(read(body, device), device)[:, 0], lab, atol=3e-3)


def test_an_oqpy_ramsey_fringe_has_its_closed_form():
    oqpy = pytest.importorskip("oqpy")
    frame = oqpy.FrameVar(oqpy.PortVar("dac0"), F0, name="xy")
    constant = oqpy.declare_waveform_generator(
        "constant", [("length", oqpy.duration), ("amplitude", oqpy.float64)]
    )
    qubit, program = oqpy.PhysicalQubits[0], oqpy.Program()
    with oqpy.defcal(program, qubit, "sx"):
        program.play(frame, constant(10e-9, 0.5))
    program.gate(qubit, "sx").shift_frequency(frame, 2e6)
    wait = oqpy.DurationVar(10e-9, "wait")
    with oqpy.ForIn(program, range(4), "i"):
        program.delay(wait, qubit).increment(wait, 10e-9)
    program.shift_frequency(frame, -2e6).play(frame, [0.5] * 10).measure(qubit)
    for options in ({}, {"encal": True}, {"encal_declarations": True}):
        result = read_openpulse(program.to_qasm(**options), ONE, ports={"dac0": "d0"})
        assert result.duration == 120
        excited = abs(noiseless_gate(result, ONE)[1, 0]) ** 2
        assert excited == pytest.approx(np.cos(pi * 2e6 * 100e-9) ** 2, abs=1e-9)


def test_an_oqpy_circuit_has_its_gates_and_their_noise():
    oqpy = pytest.importorskip("oqpy")
    frame = oqpy.FrameVar(oqpy.PortVar("d0"), F0, name="xy")
    receiver = oqpy.FrameVar(oqpy.PortVar("adc"), 7e9, name="rx_frame")
    shape = oqpy.declare_waveform_generator(
        "constant", [("amp", oqpy.complex128), ("length", oqpy.duration)]
    )
    qubit, program = oqpy.PhysicalQubits[0], oqpy.Program()
    with oqpy.defcal(program, qubit, "rx", [oqpy.FloatVar(name="theta")]) as theta:
        program.play(frame, shape(theta / pi * 0.5, 20e-9))
    with oqpy.defcal(program, qubit, "rz", [oqpy.AngleVar(name="phi")]) as phi:
        program.shift_phase(frame, -phi)
    with oqpy.defcal(program, qubit, "measure"):
        program.play(receiver, shape(0.1, 1e-6)).capture(receiver, shape(1, 1e-6))
    program.gate(qubit, "rx", 0.4).gate(qubit, "rz", 0.7).gate(qubit, "rx", -1.3).measure(qubit)
    device = Device(DT, RABI, frequencies=tau * F0, phase_sign=1)
    result = read_openpulse(program.to_qasm(encal_declarations=True), device)
    x, z = qutip.sigmax(), qutip.sigmaz()
    gate = (0.65j * x).expm() * (-0.35j * z).expm() * (-0.2j * x).expm()
    noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.001))
    note = annotate(result, device, noise, target=gate).metadata["qfid"]
    assert abs(note["target_infidelity"]) < 1e-10
    assert [(row["label"], row["stop"]) for row in note["instructions"]] == [
        ("rx $0", 20),
        ("rx $0", 40),
    ]


def test_ten_x_gates_remember_their_noise():
    program = read("for int i in [1:10] { x $0; }", ONE)
    noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.2 / pi))
    mean = estimate(program, ONE, noise, psi0="0").mean[-1]
    assert mean == pytest.approx((1 + np.exp(-2)) / 2, abs=1e-6)


PAIR = "defcal pair $0, $1 { play(a, {0.1, 0.1}); play(b, {0.1}); }"
BORROW = "defcal rz(angle t) $0 { shift_phase(a, -t); shift_phase(cross, -t); }"
LOCAL = "defcal y $0 { frame own = newframe(d0, f0, 0); play(own, constant(0.1, 5dt)); }"


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("x $0; x $1; x $0;", [("d0", 0), ("d1", 0), ("d0", 20)]),
        ("x $1; barrier $0, $1; x $0;", [("d1", 0), ("d0", 40)]),
        ("x $1; barrier; x $0;", [("d1", 0), ("d0", 40)]),
        ("x $1; delay[5dt] $0, $1; x $0;", [("d1", 0), ("d0", 45)]),
        ("x $1; cal { delay[5dt] a, b; } x $0;", [("d1", 0), ("d0", 5)]),
        ("cal { delay[13ns] b; barrier a, b; play(a, {1}); }", [("d0", 13)]),
        ("delay[0.1us] $0; cal { play(a, {1}); }", [("d0", 100)]),
        ("cal { play(a, {1}); } delay[7dt] $0; x $0;", [("d0", 0), ("d0", 8)]),
        (PAIR + "x $0; pair $0, $1; x $1;", [("d0", 0), ("d0", 20), ("d1", 20), ("d1", 22)]),
        # The implicit barrier: the frame b enters a gate on qubit 0.
        (
            "defcal g $0 { play(a, {1}); shift_phase(b, 1); } x $1; g $0;",
            [("d1", 0), ("d0", 40)],
        ),
        (BORROW + "x $0; rz(1) $0; x $1;", [("d0", 0), ("d1", 0)]),
        (BORROW + "delay[9dt] $1; rz(1) $0; x $0;", [("d0", 0)]),
        (LOCAL + "x $0; y $0; y $0; x $0;", [("d0", 0), ("d0", 20), ("d0", 25), ("d0", 30)]),
        (
            "x $1; cal { frame late = newframe(u1, f0, 0); play(late, {1}); }",
            [("d1", 0), ("u1", 0)],
        ),
        (
            "defcal g $0, $1 { x $0; x $1; barrier $0, $1; play(a, {1}); } g $0, $1; x $1;",
            [("d0", 0), ("d1", 0), ("d0", 40), ("d1", 41)],
        ),
        ("defcal wait(duration t) q { delay[2 * t] q; } wait(4ns) $0; x $0;", [("d0", 8)]),
        (
            "for int i in [4:-2:0] { if (i != 2) { x $0; } else { x $1; } }",
            [("d0", 0), ("d1", 0), ("d0", 20)],
        ),
        ("int[8] n = 1; for int i in [1:3] n = n * i; delay[n * 1dt] a; x $0;", [("d0", 6)]),
        ("gate x q { U(pi, 0, pi) q; gphase(1); } x $0;", [("d0", 0)]),
        ("int n = 0; while (n < 2) { n += 1; x $0; }", [("d0", 0), ("d0", 20)]),
    ],
)
def test_timing(body, expected):
    assert starts(body) == expected


def test_phases_are_those_of_an_oscillator():
    carrier = tau * F0 * DT
    assert signal("cal { delay[7dt] a; set_phase(a, 1); play(a, {1}); }")[7] == pytest.approx(
        np.exp(1j * (1 - 7 * carrier))
    )
    assert signal(LOCAL + "x $0; y $0;")[20] == pytest.approx(0.1 * np.exp(-20j * carrier))
    copied = """defcal y $0 {
        frame own = newframe(d0, get_frequency(a), get_phase(a) + 0.5); play(own, {1}); }
    cal { shift_phase(a, 0.25); } x $0; y $0;"""
    assert signal(copied)[20] == pytest.approx(np.exp(0.75j))
    waited = "cal { shift_frequency(a, 1e6); delay[50dt] b; barrier a, b; play(a, {1, 1}); }"
    assert signal(waited)[50:] == pytest.approx(np.exp(1j * tau * 1e-3 * np.array([50, 51])))


def test_frames_on_one_port_are_summed():
    body = """cal {
        frame side = newframe(d0, f0 - 4e6, 0.2);
        delay[5dt] side; play(side, constant(0.3, 30dt)); shift_phase(side, 2);
        play(a, constant(0.5, 20dt));
    } delay[20dt] $0; x $0;"""
    expected = np.zeros(75, complex)
    expected[:20] = expected[55:] = 0.5
    expected[5:35] += 0.3 * np.exp(1j * (0.2 - tau * 4e-3 * np.arange(5, 35)))
    assert signal(body) == pytest.approx(expected)
    assert np.exp(1j * render(read(body), TWO)["d0"].phase) == pytest.approx(1)


def test_a_coarsely_sampled_tone_warns():
    with pytest.warns(qf.AccuracyWarning, match=r"lags by 0.94 rad and is 14.2% weaker"):
        read("cal { shift_frequency(a, -300e6); } x $0;")


@pytest.mark.parametrize(
    ("waveform", "expected"),
    [
        ("gaussian(0.3im, 40dt, 10ns)", 0.3j * np.exp(-(T**2) / 200)),
        ("gaussian(40dt, 10ns, 0.3)", 0.3 * np.exp(-(T**2) / 200)),
        ("sech(0.3, 40dt, 5dt)", 0.6 / (np.exp(T / 5) + np.exp(-T / 5))),
        ("drag(0.4, 40dt, 10dt, 0.7)", DRAG),
        ("drag(0.4, 40dt, 10dt, 0.7ns)", DRAG),
        ("gaussian_square(1, 6dt, 2dt, 1dt)", np.exp(-np.array([9, 1, 0, 0, 1, 9]) / 8)),
        ("sine(1, 4dt, 250e6, pi / 4)", [1, 0, -1, 0]),
        ("mix({1, 2}, {0.1im, -0.2 - 1e-1im})", [0.1j, -0.4 - 0.2j]),
        ("sum([0.1, 0.2], constant(0.5, 2dt))", [0.6, 0.7]),
        ("phase_shift(scale({1, 2,}, 0.25), π / 2)", [0.25j, 0.5j]),
        ("scale(0.5, {sqrt(0.25), 2 ** -1, -2 ** 2, 3ns / 6ns})", [0.25, 0.25, -2, 0.25]),
        ("{exp(1im * pi), float(7 % 4) / 6, int(2.9), 1 - 2im}", [-1, 0.5, 2, 1 - 2j]),
    ],
)
def test_waveforms(waveform, expected):
    assert signal(f"cal {{ waveform w = {waveform}; play(a, w); }}") == pytest.approx(expected)


def test_other_definitions_of_a_waveform():
    def ramp(duration, top):
        return np.linspace(0, top, round(duration / DT))

    played = signal("cal { play(gaussian(3ns, 0.5), a); }", waveforms={"gaussian": ramp})
    assert played == pytest.approx([0, 0.25, 0.5])
    ibm = Device(DT, RABI, frequencies=tau * F0, envelope="ibm")
    lifted = np.exp(-(T**2) / 200) - np.exp(-(20.5**2) / 200)
    assert signal("cal { play(a, gaussian(1, 40dt, 10dt)); }", ibm) == pytest.approx(lifted)


def test_the_most_specific_defcal_is_chosen():
    body = """
    defcal r(pi / 2) $0 { play(a, {0.3}); }
    defcal r(angle t) $0 { play(a, {0.9}); }
    defcal r(angle t) $0 { play(a, {t / 10}); }
    defcal r(angle t) q { play(a, {0.1}); }
    array[float[64], 2] angles = {2 * arctan(1), -2};
    r(angles[0]) $0; r(angles[-1]) $0; r(pi / 2) $1;"""
    assert signal(body) == pytest.approx([0.3, -0.2, 0.1])


MEASURE = """extern discriminate(complex[float[64]]) -> bit;
defcal measure $0 -> bit {
    play(readout, constant(0.1, 1us));
    complex[float[64]] iq = capture(readout, 1us);
    return discriminate(iq);
}"""


@pytest.mark.parametrize(
    "ending",
    [
        "measure $0; measure $1; cal { shift_phase(a, 1); }",
        "bit[2] c; c[0] = measure $0; measure $1 -> c[1];",
        MEASURE + "bit c = measure $0; delay[1ms] $0;",
        "cal { barrier b, readout; capture_v0(readout); delay[90dt] a; shift_phase(a, 1); }",
        "cal { barrier b, readout; play(readout, constant(0.1, 1us)); }",
    ],
)
def test_a_final_measurement_is_left_out(ending):
    measured, plain = read("x $0; x $1;" + ending), read("x $0; x $1;")
    assert measured.duration == 40
    assert np.allclose(noiseless_gate(measured, TWO), noiseless_gate(plain, TWO))


def test_a_qubit_that_only_waits_is_active():
    assert noiseless_gate(read("delay[5dt] $1;"), TWO, qubits="active").shape == (2, 2)


def assert_same_program(first, second):
    assert first.duration == second.duration
    one, other = render(first, TWO), render(second, TWO)
    assert one.keys() == other.keys()
    for name in one:
        assert (one[name].samples is None) == (other[name].samples is None)
        if one[name].samples is not None:
            assert one[name].samples == pytest.approx(other[name].samples)
        assert np.exp(1j * one[name].phase) == pytest.approx(np.exp(1j * other[name].phase))


READ_ANY = "defcal measure q { play(readout, constant(0.1, 1us)); capture(readout, 1us); }"
READ_AS_GATE = """cal { port adc; frame rx = newframe(adc, 7e9, 0); }
defcal read q { capture(rx, 1us); }"""


@pytest.mark.parametrize(
    "body",
    [
        "x $0; measure $0; x $1; measure $1;",
        "x $1; measure $1; x $0; measure $0; measure $1;",
        READ_ANY + "x $0; measure $0; x $1; measure $1;",
        READ_AS_GATE + "x $0; read $0; x $1; read $1;",
        "x $0; measure $0; delay[1us] $0; cal { shift_phase(a, 1); } x $1;",
        "qubit[2] q; bit[2] c; x q[0]; c[0] = measure q[0]; x q[1]; measure q[1] -> c[1]; ",
        "x $0; x $1; measure $0; measure $1; delay[1us];",
    ],
)
def test_a_measurement_holds_up_no_other_qubit(body):
    program, expected = read(body), read("x $0; x $1; measure $0; measure $1;")
    assert_same_program(program, expected)
    assert sorted(program.spans) == sorted(expected.spans)


def test_the_first_measurement_says_when_readout_begins():
    late = "defcal measure $0 { delay[2dt] readout; capture(readout, 1us); }"
    assert read(late + "x $0; measure $0; measure $1;").duration == 22


def test_a_delay_between_two_measurements_counts_and_warns():
    with pytest.warns(qf.AccuracyWarning, match="delay of line 14 lies between"):
        assert read("x $1; measure $0;\ndelay[5us] $1;\nmeasure $1;").duration == 5040


@pytest.mark.parametrize(
    ("body", "category", "message"),
    [
        ("delay[90dt] a; capture(readout, 1us);", qf.AccuracyWarning, "rest of it is left out"),
        ("defcal delay(duration t) $0 { x $0; } delay[1us] $0;", UserWarning, "lasts only 20"),
        ("delay[9ns] $0; defcal delay(duration t) q { }", UserWarning, "comes before the defcal"),
        (
            "defcal reset q { bit c = measure q; if (c) { x q; } } reset $0; x $0;",
            UserWarning,
            "reset of line 13 measures",
        ),
        ("x $0; measure $7;", UserWarning, r"measure acts on \$7"),
        ("play(a, {1}); barrier $7;", UserWarning, r"barrier acts on \$7"),
        ("@vendor.fast on\nx $0;", UserWarning, "@vendor.fast in line 13"),
    ],
)
def test_what_has_less_effect_than_it_seems_warns(body, category, message):
    with pytest.warns(category, match=message):
        read(body)


ECHO = "defcal delay(duration t) $0 { delay[t / 2 - 10dt] $0; x $0; delay[t / 2 - 10dt] a; }"
ECHOED = "delay[40dt] $0; x $0; delay[40dt] $0;"


@pytest.mark.parametrize(
    ("body", "plain"),
    [
        (ECHO + "delay[100ns] $0; x $0;", ECHOED + "x $0;"),
        (ECHO + "x $1; delay[100ns] $0, $1;", "x $1; barrier;" + ECHOED),
        (ECHO + "x $1; delay[100ns]; x $1;", "x $1; barrier;" + ECHOED + "barrier; x $1;"),
        (ECHO + "defcal wait q { delay[100ns] q; } wait $0;", ECHOED),
        (ECHO + "x $0; measure $0; delay[100ns] $0;", "x $0;"),
        (
            "defcal delay(0.02us) q { x q; } delay[20ns] $0; delay[5ns] $0;",
            "x $0; delay[5ns] $0;",
        ),
        ("defcal delay(duration t) $0, $1 { x $1; } delay[40ns] $0, $1;", "x $1;"),
        ("x $1; delay[7ns]; x $0;", "x $1; delay[7ns] $0, $1; x $0;"),
        ("delay[7ns];", "delay[7ns] $0, $1;"),
        (
            "defcal g $0 { delay[7ns]; play(a, {1}); } x $1; g $0;",
            "x $1; delay[7ns] a; play(a, {1});",
        ),
        (
            "defcal g $0, $1 { play(b, {1}); barrier; play(a, {1}); } g $0, $1;",
            "play(b, {1}); barrier a, b; play(a, {1});",
        ),
        ("defcal reset q { delay[50ns] q; } reset $0; x $0;", "delay[50ns] $0; x $0;"),
        (
            "qubit[2] q; x q; barrier q; x q[-2]; bit[2] c = measure q;",
            "x $1; x $0; barrier; x $0;",
        ),
        ("qubit u; qreg v[1]; creg c[1]; x v[0]; delay[5ns] u, v;", "x $1; delay[5ns] $0, $1;"),
        ("qubit[3] q; let r = q[1] ++ q[:0]; x r[0]; x q[{0}];", "x $1; x $0;"),
        ("gate xx(t) p, q { gphase(t); x p; x p; x q; } xx(1) $0, $1;", "x $0; x $0; x $1;"),
        ("while (true) { box[50ns] { x $0; break; } } x $0;", "x $0; delay[30ns] $0; x $0;"),
        ("box { x $0; } x $1;", "x $0; x $1;"),
        ("box[50ns] { x $0; } x $0; x $1;", "x $0; delay[30ns] $0; x $0; x $1;"),
        (
            "qubit[2] q; x q[1]; box[50ns] { for int i in [0:0] { x q[i]; } } x q[1];",
            "x $1; barrier; x $0; delay[50ns] $1; x $1;",
        ),
        (
            "def twice(qubit q, int n) -> int { x q; if (n > 0) { return 2 * n; } x q; return 1; }"
            "delay[twice($0, 3) * 1ns] $0;",
            "x $0; delay[6ns] $0;",
        ),
        (
            "def kick() { play(b, {1}); } defcal g $0 { kick(); play(a, {1}); } x $1; g $0;",
            "x $1; barrier; play(a, {1}); play(b, {1});",
        ),
        (
            "for int i in [0:9] { if (i == 0) continue; if (i == 3) break; x $0; } end; x $1;",
            "x $0; x $0;",
        ),
        (
            "array[int, 2, 2] n; n[1, 0] = 1 << 2; n[1][0] |= 3; delay[n[1, 0] * 1dt] $0;",
            "delay[7dt] $0;",
        ),
        ("waveform w = {1, 2}; play(a, 0.5 * w - w * w / 4 + -w);", "play(a, {-0.75, -2});"),
        (
            "set_scale(a, 0.5); shift_scale(a, get_scale(a) / 2); play(a, {1}); play(b, {1});",
            "play(a, {0.75}); play(b, {1});",
        ),
    ],
    ids=lambda text: text[-25:],
)
def test_a_program_means_its_plain_spelling(body, plain):
    assert_same_program(read(body), read(plain))


def test_a_calibrated_delay_refocuses_static_noise():
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(tau * 100e3))
    plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
    plain, echo = (
        estimate(read(defcal + "delay[1us] $0;", ONE), ONE, noise, psi0=plus).infidelity[-1]
        for defcal in ("", ECHO)
    )
    assert plain == pytest.approx((1 - np.exp(-((tau * 0.1) ** 2) / 2)) / 2, rel=1e-3)
    assert echo < 1e-3 * plain


def test_inputs():
    body = """input float theta; input duration wait; input int n; input array[duration, 2] gaps;
    input bool unused; output bit c;
    for int i in [1:n] { shift_phase(a, theta); delay[wait + gaps[1]] a; play(a, shape); }"""
    inputs = {"theta": np.float64(0.5), "wait": 3e-9, "n": 2.0, "gaps": np.array([0, 4e-9])}
    plain = "shift_phase(a, 0.5); delay[7ns] a; play(a, {0.1, 0.2im});"
    assert_same_program(read(body, inputs=inputs | {"shape": [0.1, 0.2j]}), read(2 * plain))


@pytest.mark.parametrize("declarations", ["cal { extern frame f; extern frame rx; }", ""])
@pytest.mark.parametrize(
    ("frame", "plain"),
    [
        ("d0", "d0, f0, 0"),
        (("dac", F0 + 1e6), "d0, f0 + 1e6, 0"),
        (("d0", F0, 0.4), "d0, f0, 0.4"),
    ],
)
def test_frames_from_the_device(declarations, frame, plain):
    body = "defcal g $0 { play(f, {1, 1}); } delay[3ns] $0; g $0; barrier f, rx; capture(rx, 1us);"
    frames = {"f": frame, "rx": None, "not_in_the_program": "d1"}
    ports = {"dac": "d0"} if frame[0] == "dac" else None
    program = read(declarations + body, frames=frames, ports=ports)
    expected = f"frame f = newframe({plain}); frame rx = newframe(m0, 7e9, 0);"
    assert_same_program(program, read(expected + body))


def test_frames_that_the_program_overrides_warn():
    with pytest.warns(UserWarning, match=r"Line 6 makes the frame a itself"):
        read("x $0;", frames={"a": "d1"})


@pytest.mark.parametrize("options", [{}, {"encal": True}, {"encal_declarations": True}])
def test_what_else_oqpy_writes(options):
    oqpy = pytest.importorskip("oqpy")
    frame = oqpy.FrameVar(name="xy", needs_declaration=False)
    constant = oqpy.declare_waveform_generator(
        "constant", [("length", oqpy.duration), ("amplitude", oqpy.float64)]
    )
    register, program = oqpy.Qubit("q", size=2), oqpy.Program()
    wait, gain = oqpy.DurationVar("input", "wait"), oqpy.FloatVar("input", "gain")
    shape = oqpy.WaveformVar(constant(4e-9, 0.25), "shape")
    levels = oqpy.ArrayVar([0.1, 0.2], name="levels", dimensions=[2], base_type=oqpy.FloatVar)

    @oqpy.subroutine
    def idle(inner: oqpy.Program, target: oqpy.Qubit, length: oqpy.DurationVar) -> None:
        inner.delay(2 * length, target)

    with oqpy.defcal(program, oqpy.PhysicalQubits[0], "reset"):
        program.delay(10e-9, oqpy.PhysicalQubits[0])
    with oqpy.defcal(program, oqpy.PhysicalQubits[0], "sx"):
        program.play(frame, shape)
    with oqpy.gate(program, one := oqpy.Qubit("one", needs_declaration=False), "flip"):
        program.gate(one, "sx").gate(one, "sx")
    program.reset(register[0]).gate(register[0], "flip").do_expression(
        idle(program, register[0], wait)
    )
    program.set(levels[1], gain).delay(2e-9)
    with oqpy.Box(program, 6e-9), oqpy.ForIn(program, levels, "level", oqpy.FloatVar) as level:
        program.set_scale(frame, level).play(frame, [1, 1j])
    program.measure(oqpy.PhysicalQubits[0], oqpy.BitVar(name="c"))
    text, inputs = program.to_qasm(**options), {"wait": 3e-9, "gain": 0.3}
    result = read_openpulse(text, ONE, frames={"xy": "d0"}, inputs=inputs)
    expected = [0] * 10 + [0.25] * 8 + [0] * 8 + [0.1, 0.1j, 0.3, 0.3j, 0, 0]
    assert render(result, ONE)["d0"].samples == pytest.approx(expected)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "sign",
    ['defcalgrammar "openpulse";', "cal { extern port m0; }", "extern hann(duration) -> waveform;"],
)
@pytest.mark.parametrize(
    ("body", "what"),
    [
        ("cal { delay[7ns] f; set_phase(f, 0); play(f, {1, 1}); }", "set_phase"),
        ("cal { play(g, {1, 1}); delay[7ns] f, g; play(f, {1, 1}); }", "the delay on several"),
        ("defcal y $0 { play(g, {1, 1}); } y $0; cal { play(f, {1, 1}); }", "the start of the cal"),
    ],
)
def test_undeclared_frames_do_not_make_another_vendors_program_brakets(sign, body, what):
    def plays(head):
        program = read_openpulse(head + body, TWO, frames={"f": "d0", "g": "d1"})
        return render(program, TWO)["d0"].samples.tolist()

    specified = plays("cal { extern frame f; extern frame g; }")
    with pytest.warns(UserWarning, match=f"{what}.* follows the OpenPulse specification"):
        assert plays(sign) == specified
    assert plays(f"#pragma braket verbatim\n{sign}") == plays("") != specified


@pytest.mark.parametrize(
    "waveform", ["gaussian(2ns, 8ns, 0.5)", "gaussian_square(0.5, 40ns, 2ns, 30ns)"]
)
def test_durations_in_another_vendors_order_warn(waveform):
    with pytest.warns(UserWarning, match="nearly flat"):
        read(f"cal {{ play(a, {waveform}); }}")
