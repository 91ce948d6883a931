from math import pi

import numpy as np
import pytest
from qiskit.circuit import Parameter

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, annotate, estimate, to_program, to_sse

pulse = pytest.importorskip("qiskit.pulse", reason="needs Qiskit 1.4")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

DT, RABI = 1e-9, pi * 1e8
DEVICE = Device(DT, [RABI, RABI], frequencies=[2 * pi * 5e9, 2 * pi * 5.1e9])
NOISE = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))


@pytest.fixture
def d0():
    return pulse.DriveChannel(0)


@pytest.fixture
def d1():
    return pulse.DriveChannel(1)


def played(shape, envelope="qiskit"):
    """The samples as the Hamiltonian has them."""
    schedule = pulse.Schedule(pulse.Play(shape, pulse.DriveChannel(0)))
    H, tlist, _ = to_sse(schedule, Device(DT, RABI, envelope=envelope), ControlNoise())
    return np.array([2 * H(t + DT / 2).full()[0, 1] / RABI for t in tlist[:-1]])


def starts(schedule):
    steps = to_program(schedule, DEVICE).instructions
    return [(step.channel, step.start) for step in steps if step.kind == "play"]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Gaussian", (16, 0.5, 4, 0.3)),
        ("Drag", (17, 0.5, 4, -1.2, 2.0)),
        ("GaussianSquare", (32, 0.5, 4, 16)),
        ("GaussianSquareDrag", (32, 0.5, 4, 0.5, 16)),
        ("Constant", (5, 0.2, 1.0)),
        ("Sech", (16, 0.4, 3)),
        ("Sawtooth", (16, 0.4, 0.3)),
        ("Waveform", ([0.1, 0.5j, -0.2],)),
    ],
)
def test_any_shape_plays_qiskits_samples(name, arguments):
    shape = getattr(pulse.library, name)(*arguments)
    samples = (shape if name == "Waveform" else shape.get_waveform()).samples
    assert played(shape) == pytest.approx(samples, abs=1e-12)


def test_the_ibm_envelope_is_lifted_but_not_renormalised():
    t = np.arange(16) + 0.5 - 8
    lifted = np.exp(-(t**2) / 32) - np.exp(-(8.5**2) / 32)
    assert played(pulse.Gaussian(16, 0.5, 4), "ibm") == pytest.approx(0.5 * lifted)
    expected = 0.5j * lifted * (1 - 2j * t / 16)
    assert played(pulse.Drag(16, 0.5, 4, 2, pi / 2), "ibm") == pytest.approx(expected)


@pytest.mark.parametrize("name", ["Ramp", "Gaussian"])
def test_a_users_shape_is_sampled_whatever_its_name(name):
    import symengine

    t, amp, sigma = symengine.symbols("t amp sigma")
    shape = pulse.SymbolicPulse(name, 4, {"amp": 0.5, "sigma": 8}, envelope=amp * t / sigma)
    assert played(shape, "ibm") == pytest.approx((np.arange(4) + 0.5) / 16)


def test_an_unlimited_amplitude_is_played_and_qiskits_limit_restored():
    assert played(pulse.Constant(3, 1.5, limit_amplitude=False)) == pytest.approx([1.5] * 3)
    assert pulse.Waveform.limit_amplitude


def test_every_alignment_and_barrier(d0, d1):
    def block(context, barrier=False):
        with pulse.build() as built, context():
            pulse.play(pulse.Constant(10, 0.1), d0)
            if barrier:
                pulse.barrier(d0, d1)
            pulse.play(pulse.Constant(4, 0.1), d1)
        return starts(built)

    assert block(pulse.align_left) == [("d1", 0), ("d0", 0)]
    assert block(pulse.align_right) == [("d0", 0), ("d1", 6)]
    assert block(pulse.align_sequential) == block(pulse.align_left, True) == [("d0", 0), ("d1", 10)]
    assert block(lambda: pulse.align_equispaced(40)) == [("d0", 0), ("d1", 36)]
    placed = pulse.ScheduleBlock(
        alignment_context=pulse.transforms.AlignFunc(100, lambda j: 0.3 * j)
    )
    placed += pulse.Play(pulse.Constant(10, 0.1), d0)
    placed += pulse.Play(pulse.Constant(4, 0.1), d1)
    assert starts(placed) == [("d0", 25), ("d1", 58)]


def test_a_trailing_delay_is_noisy(d0):
    with pulse.build() as block:
        pulse.play(pulse.Constant(1, 5.0, limit_amplitude=False), d0)
        pulse.delay(2000, d0)
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1e4))
    result = estimate(block, DEVICE, noise, psi0="0", qubits="active")
    assert result.times[-1] == pytest.approx(2001 * DT)
    assert result.infidelity[-1] == pytest.approx(1e-4, rel=2e-3)


def test_frame_instructions_keep_their_units_and_order(d0):
    with pulse.build() as block:
        pulse.set_phase(1.0, d0)
        pulse.shift_phase(0.5, d0)
        pulse.shift_frequency(1e6, d0)
        pulse.delay(100, d0)
        pulse.set_frequency(5e9, d0)
        pulse.delay(100, d0)
    assert to_sse(block, DEVICE, NOISE).frame_phases["d0"] == pytest.approx(1.5 + 0.2 * pi)


def test_align_right_warns_where_it_reorders_a_set_and_a_shift(d0):
    with pulse.build() as block, pulse.align_right():
        pulse.set_phase(1.0, d0)
        pulse.shift_phase(0.5, d0)
        pulse.delay(10, d0)
    with pytest.warns(qf.AccuracyWarning, match="phase of d0 is set and changed again"):
        to_program(block, DEVICE)


def test_references_and_parameters_must_be_filled_in(d0):
    amp, length = Parameter("amp"), Parameter("length")
    with pulse.build() as inner:
        pulse.play(pulse.Constant(length, amp), d0)
        pulse.shift_phase(2 * amp, d0)
    with pulse.build() as outer:
        pulse.delay(5, d0)
        pulse.reference("flip", "q0")
    with pytest.raises(ValueError, match=r"unassigned references \[\('flip', 'q0'\)\]"):
        annotate(outer, DEVICE, NOISE)
    outer = outer.assign_references({("flip", "q0"): inner}, inplace=False)
    with pytest.raises(ValueError, match=r"unbound parameters \['amp', 'length'\]"):
        annotate(outer, DEVICE, NOISE)
    bound = outer.assign_parameters({amp: 0.5, length: 20}, inplace=False)
    noted = annotate(bound, DEVICE, NOISE, qubits=[0])
    assert noted.metadata["qfid"]["infidelity"] == pytest.approx(4.087072e-3, rel=1e-6)
    assert noted.metadata["qfid"]["frame"]["final_phases"] == {"d0": 1.0}
    assert starts(noted) == [("d0", 5)]


def test_a_final_measurement_is_left_out_and_an_earlier_one_refused(d0):
    flip, measure = pulse.Play(pulse.Constant(20, 0.5), d0), pulse.Schedule()
    measure += pulse.Acquire(500, pulse.AcquireChannel(0), pulse.MemorySlot(0))
    measure += pulse.Play(pulse.Constant(500, 0.1), pulse.MeasureChannel(0))
    program = to_program(pulse.Schedule(flip, (20, pulse.Delay(900, d0)), (30, measure)), DEVICE)
    assert (program.duration, program.channels) == (30, ("d0",))
    with pytest.raises(ValueError, match="d0 until sample 620, after a measurement begins at 0"):
        to_program(pulse.Schedule(measure, (600, flip)), DEVICE)


def test_bad_instructions_are_named(d0):
    cases = {
        "'broken' on d0.*sample 1 is NaN": pulse.Play(pulse.Waveform([0, np.nan], "broken"), d0),
        r"channels \['d5'\]": pulse.Play(pulse.Constant(4, 0.1), pulse.DriveChannel(5)),
        r"channels \['u0'\]": pulse.Play(pulse.Constant(4, 0.1), pulse.ControlChannel(0)),
        "shift_phase on d0 must be a real number": pulse.ShiftPhase(1j, d0),
    }
    for message, instruction in cases.items():
        with pytest.raises((TypeError, ValueError), match=message):
            annotate(pulse.Schedule(instruction), DEVICE, NOISE)


@pytest.mark.parametrize("kind", ["Schedule", "ScheduleBlock"])
def test_annotate_returns_an_equal_schedule_and_leaves_the_original(kind, d0):
    original = getattr(pulse, kind)(name="flip", metadata={"run": [1]})
    original += pulse.Play(pulse.Constant(20, 0.5), d0)
    noted = annotate(original, DEVICE, NOISE)
    assert (type(noted), noted, noted.name) == (type(original), original, "flip")
    assert (set(noted.metadata), original.metadata) == ({"run", "qfid"}, {"run": [1]})
    noted.append(pulse.Delay(5, d0), inplace=True)
    assert original.duration == 20
