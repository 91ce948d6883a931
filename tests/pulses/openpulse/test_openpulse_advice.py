"""Following the OpenPulse reader's advice gives the right pulse, and no key goes unreported."""

import warnings
from math import tau

import numpy as np
import pytest

from qfid_plugin.pulses.dynamics.signals import render
from qfid_plugin.pulses.openpulse import read_openpulse
from qfid_plugin.qiskit import Device

pytest.importorskip("openpulse")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DEVICE = Device(1e-9, tau * 50e6, frequencies=tau * 5e9)
INPUT_PORT = """OPENQASM 3.0;
input port line;
frame xy = newframe(line, 5000000000.0, 0);
play(xy, constant(20.0ns, 0.25));
"""
OWN_GAUSSIAN = """OPENQASM 3.0;
extern gaussian(duration, duration, float[64], float[64]) -> waveform;
port d0;
frame xy = newframe(d0, 5000000000.0, 0);
play(xy, gaussian(40.0ns, 10.0ns, 0.3, 0.0));
"""
SQUARE = "play(xy, constant(0.25, 20ns));"
DECLARED = "port d0; frame xy = newframe(d0, 5e9, 0);"


def samples(text, device=DEVICE, **options):
    return render(read_openpulse(text, device, **options), device)["d0"].samples


def phased_gaussian(length, sigma, amplitude, phase):
    times = np.arange(round(length / 1e-9)) * 1e-9 - length / 2
    return amplitude * np.exp(1j * phase - times**2 / (2 * sigma**2))


@pytest.mark.parametrize(
    ("text", "advice", "options"),
    [
        (INPUT_PORT, "ports={'line': 'd0'}", {"ports": {"line": "d0"}}),
        ("input frame xy;" + SQUARE, "frames={'xy': 'd0'}", {"frames": {"xy": "d0"}}),
        ("extern frame xy;" + SQUARE, "frames={'xy': 'd0'}", {"frames": {"xy": "d0"}}),
        (SQUARE, "give it in frames", {"frames": {"xy": "d0"}}),
        (
            DECLARED + "input waveform w; play(xy, w);",
            "inputs={'w': value}",
            {"inputs": {"w": [0.25] * 20}},
        ),
        (
            DECLARED + "play(xy, flat(20));",
            "waveforms={'flat': function}",
            {"waveforms": {"flat": lambda count: [0.25] * count}},
        ),
        (
            DECLARED + "extern constant(int, float) -> waveform; play(xy, constant(20, 0.25));",
            "waveforms={'constant': function}",
            {"waveforms": {"constant": np.full}},
        ),
    ],
)
def test_the_advised_argument_gives_the_pulse(text, advice, options):
    with pytest.raises(ValueError, match=advice):
        read_openpulse(text, DEVICE)
    assert samples(text, **options) == pytest.approx([0.25] * 20)


def test_an_undeclared_duration_is_told_to_be_declared():
    text = DECLARED + "play(xy, constant(0.25, wait));"
    with pytest.raises(ValueError, match="`input duration wait;`, and give it in inputs"):
        read_openpulse(text, DEVICE)
    assert len(samples("input duration wait;" + text, inputs={"wait": 20e-9})) == 20


@pytest.mark.parametrize("text", [INPUT_PORT, INPUT_PORT.replace("input port line;", "")])
def test_a_port_given_in_inputs_is_sent_to_ports(text):
    with pytest.raises(ValueError, match="inputs gives line.*A port belongs in ports"):
        read_openpulse(text, DEVICE, inputs={"line": "d0"})


def test_a_program_that_declares_its_own_gaussian_is_sent_to_waveforms():
    with pytest.raises(ValueError, match="line 5: .* own gaussian.*waveforms={'gaussian'") as error:
        read_openpulse(OWN_GAUSSIAN, DEVICE)
    assert "zero_at_edges" not in str(error.value)
    played = samples(OWN_GAUSSIAN, waveforms={"gaussian": phased_gaussian})
    assert played == pytest.approx(0.3 * np.exp(-((np.arange(40) - 20) ** 2) / 200))


def test_an_own_gaussian_does_not_make_a_program_brakets():
    """After 10 ns, set_phase undoes a quarter turn of this carrier. Braket's would leave it."""
    device = Device(1e-9, tau * 50e6, frequencies=tau * 5.025e9)
    text = """extern gaussian(duration, duration, float, float) -> waveform;
    delay[10ns] xy; set_phase(xy, 0); play(xy, gaussian(40ns, 10ns, 0.3, 0.0));"""
    options = {"frames": {"xy": "d0"}, "waveforms": {"gaussian": phased_gaussian}}
    with pytest.warns(UserWarning, match="set_phase follows the OpenPulse specification"):
        played = samples(text, device, **options)
    assert played == pytest.approx(samples("extern frame xy;" + text, device, **options))
    assert abs(played[30].imag) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"waveforms": {"Constant": np.full}}, r"waveforms\['Constant'\].*mean 'constant'"),
        ({"waveforms": {"xy": np.full}}, "no function of that name"),
        ({"ports": {"do": None}}, r"ports\['do'\] is not used"),
        ({"ports": {"xy": "d0"}}, "no port of that name"),
        ({"frames": {"xz": ("d0", 5.1e9)}}, r"frames\['xz'\] is not used"),
        ({"frames": {"d0": "d0"}}, "no frame of that name"),
    ],
)
def test_a_key_that_names_nothing_warns(options, message):
    with pytest.warns(UserWarning, match=message):
        assert samples(DECLARED + SQUARE, **options) == pytest.approx([0.25] * 20)


def test_of_a_devices_other_frames_only_a_near_miss_warns():
    frames = {"xy": "d0", "xy_": ("d0", 5.1e9), "readout": None}
    with pytest.warns(UserWarning, match=r"frames\['xy_'\].*mean 'xy'") as caught:
        read_openpulse("extern frame xy;" + SQUARE, DEVICE, frames=frames)
    assert len(caught) == 1


@pytest.mark.parametrize("key", ["theta", "rx", "constant"])
def test_a_parameter_or_a_function_is_no_input(key):
    text = DECLARED + "defcal rx(angle theta) $0 { play(xy, constant(theta, 4ns)); } rx(0.1) $0;"
    with pytest.raises(ValueError, match=f"inputs gives {key}"):
        read_openpulse(text, DEVICE, inputs={key: 0.2})


def test_keys_for_parts_that_never_run_are_no_mistake():
    text = DECLARED + "port spare; extern frame idle; defcal y $0 { play(idle, hann(gain)); }"
    given = {"ports": {"spare": None, "dac": "d0"}, "frames": {"idle": "dac"}}
    with warnings.catch_warnings(record=True) as caught:
        read_openpulse(
            text + SQUARE, DEVICE, **given, waveforms={"hann": np.hanning}, inputs={"gain": 1}
        )
    assert not caught
