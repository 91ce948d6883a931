"""What the OpenPulse reader refuses, with which line, and the files that it opens."""

import sys
from math import tau

import numpy as np
import pytest

from qfid_plugin.pulses.openpulse import read_openpulse
from qfid_plugin.qiskit import Device

pytest.importorskip("openpulse")

DEVICE = Device(1e-9, tau * 50e6, frequencies=tau * 5e9)
HEAD = """OPENQASM 3; /* a comment with a {
of two lines */ include "stdgates.inc";
cal { port d0; port other; frame a = newframe(d0, 5e9, 0); waveform w = {0.1,
  0.2}; }  // another }
defcal x
  $0 { play(a, w); }
"""
PLACES = {
    "top": ("\n{}\nx $0;", "line 8: "),
    "cal": ("cal {{ play(a, w);\n{}\n}}", "line 8: "),
    "defcal": ("defcal g $0 {{\n{}\nplay(a, w); }}\ng $0;", r"line 8( \(called from line 10\))?: "),
    "loop": ("for int i in [0:1] {{ cal {{\n{}\n}} }}", "line 8: "),
}


REFUSALS = [
    ("play(a, w); ? play(a, w);", "syntax error"),
    ("play(a, w); , play(a, w);", "syntax error"),
    ("else play(a, w);", "syntax error"),
    ("play(a w);", "syntax error"),
    ("a.phase += 1;", "syntax error"),
    ("play(a, w));", "closes nothing"),
    ("/* play(a, w);", "never closed"),
    ("#pragma fast", "pragma"),
    ("inv @ x $0;", "modifiers"),
    ("extern frame f; play(f, w);", "in frames"),
    ("reset $0;", "reset is not"),
    ("box[1dt] { x $0; }", "its contents take 2"),
    ("float n = 1; n <<= 2;", r"<< is not"),
    ("#pragma braket noise bit_flip(0.1) $0", "pragma"),
    ("play(a, w + 1);", r"\+ is not supported"),
    ("play(a, gaussian(8ns, 2ns, 0.5, 1));", "true or false"),
    ("stretch s;", "stretch is not"),
    ("delay[durationof({x $0;})] a;", "durationof is not"),
    ("set_gain(a, 0.5);", "set_gain is not"),
    ("h $0;", r"no defcal .* h \$0"),
    ("play(a, missing);", "missing is not declared"),
    ("play(a, 0.5);", "must be a waveform"),
    ("gaussian(1, 4dt, 1dt);", "nothing uses"),
    ("play(a, gaussian(1, 4dt, 0dt));", "must be positive"),
    ("play(a, drag(40dt, 10dt, 0.5, 0.1));", "amp in drag"),
    ("play(a, drag(1, 40dt, 10dt, 2e-10));", "looks like seconds"),
    ("play(a, gaussian_square(1, 4dt, 5dt, 1dt));", "square_width"),
    ("play(a, sum(w, {1}));", "equal lengths"),
    ("play(a, {1e999});", "infinite"),
    ("play(a, constant(1, 1s));", "outside the limits"),
    ("delay[2.5ns] a;", "not a whole number"),
    ("delay[-2ns] a;", "outside the limits"),
    ("delay[2] a;", "must be a duration"),
    ("delay[2dt] a, a;", "twice"),
    ("shift_phase(a, 1/2);", "remainder"),
    ("shift_phase(a, 1.0/0);", "division by zero"),
    ("shift_phase(a, 1im);", "real number"),
    ("shift_phase(a, sqrt(-1));", "has no value"),
    ("shift_phase(a, 9 ** 9 ** 9);", "too large"),
    ("int[4] n = 8;", "does not fit"),
    ("const int n = 1; n = 2;", "assigned"),
    ("set_frequency(a, 5.0); play(a, w);", "in hertz"),
    ("play(newframe(other, 5e9, 0), w);", "Map it to one in ports"),
    ("bit c = measure $0; if (c) { x $0; }", "measurement result"),
    ("for int k in [0:10**12] { }", "steps"),
    ("shift_phase(a, " + "(" * 500 + "1" + ")" * 500 + ");", "nest"),
    ("shift_phase(a, " + "-" * 5000 + "1);", "operators"),
]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("statement", "reason"), REFUSALS, ids=lambda value: value[:30])
def test_refusals_name_their_line(place, statement, reason, capsys):
    template, line = PLACES[place]
    with pytest.raises(ValueError, match=f"^source, {line}.*{reason}"):
        read_openpulse(HEAD + template.format(statement), DEVICE)
    assert capsys.readouterr().err == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("", "does nothing"),
        ('defcalgrammar "other";', "line 7: the grammar"),
        ("cal {\nplay(a, w);", "line 7: a bracket"),
        ("x $0;\nx $0", "line 8: syntax error"),
        ("cal { play(a, w)\n}", "line 7: syntax error"),
        ("\ndefcal g(,) $0 { }", "line 8: syntax error"),
        ("\nbreak;", "line 8: 'break'"),
        ("x $0\ncal { }", "line 7: .* ';' is missing"),
        ("play(a, w) cal { }", "line 7: .*';' is missing"),
        ("if (false) x $0; else " * 2000 + "x $0;", "line 7: .* nest"),
        ("qubit[2] q; x q[2];", "line 7: the index 2"),
        ("input float theta;\nshift_phase(a, theta);", "line 8: theta .* inputs="),
        ("def f() { frame g = newframe(d0, 5e9, 0); }\nf();", "line 7 .* made in a def"),
        ("gate g q { U(1, 0, 0) q; }\ng $0;", "line 7 .called from line 8.: no defcal"),
        ("defcal barrier $0 { x $0; }", "line 7: barrier plays no pulses"),
        ("qubit[2] q; delay[5ns] q[1:0];", "line 7: this slice is empty"),
        ("return;", "line 7: return belongs"),
        ("x $0;\ndelay[1us] $3;", "line 8: this delay acts on .3, which the device does not"),
        ("defcal delay $0 { }\ndelay[1us] $0;", "line 8: the defcal of line 7 can never"),
        ("defcal measure $0, $1 { }\nmeasure $0;", "line 8: the defcal of line 7 can never"),
        ("for int i in [0:1] cal { play(a, w); }", "line 7: put this block in braces"),
        ("measure $0;\nx $0;", "line 6 .*: this plays .* measurement of line 7"),
        ("defcal g $0 { g $0; }\ng $0;", r"line 7 \(called from line 8\): .* nest"),
        ("defcal g(1) q { }\ndefcal g(int n) $0 { }\ng(1) $0;", "line 9: .* lines 7 and 8"),
        ("while (true) { }", "line 7: .* steps"),
        ("delay[6ms] a;\ndelay[6ms] a;", "line 8: the program lasts"),
        ("for int i in [0:99] { waveform v = constant(i, 9ms); }", "line 7: the waveforms"),
        ("x $0;" * 70_000, "line 7: .* tokens"),
    ],
    ids=lambda value: value[:30],
)
def test_refused_programs(body, message):
    with pytest.raises(ValueError, match=message):
        read_openpulse(HEAD + body, DEVICE)


def test_include_opens_no_file(tmp_path):
    (included := tmp_path / "pulses.inc").write_text("x $0;")
    with pytest.raises(ValueError, match="line 7: include opens no files"):
        read_openpulse(f'{HEAD}include "{included}";', DEVICE)


def test_bad_arguments():
    text = HEAD + "x $0;"
    with pytest.raises(TypeError, match="source must be"):
        read_openpulse(text.encode(), DEVICE)
    with pytest.raises(TypeError, match="device must be"):
        read_openpulse(text, None)
    with pytest.raises(ValueError, match=r"ports\['other'\] is 'd7'"):
        read_openpulse(text, DEVICE, ports={"other": "d7"})
    with pytest.raises(TypeError, match=r"waveforms\['ramp'\]"):
        read_openpulse(text + "play(a, ramp());", DEVICE, waveforms={"ramp": [1, 2]})
    with pytest.raises(ValueError, match=r"line 7: waveforms\['ramp'\] must return"):
        read_openpulse(text + "play(a, ramp());", DEVICE, waveforms={"ramp": lambda: 1})
    with pytest.raises(ValueError, match="cannot replace play"):
        read_openpulse(text, DEVICE, waveforms={"play": np.ones})
    with pytest.raises(TypeError, match=r"frames\['f'\] must be"):
        read_openpulse(text, DEVICE, frames={"f": 5e9})
    with pytest.raises(ValueError, match="the port d7 is none"):
        read_openpulse(text + "delay[1us] f;", DEVICE, frames={"f": "d7"})
    with pytest.raises(ValueError, match="inputs gives thetta, but .* are theta"):
        read_openpulse(text + "input float theta;", DEVICE, inputs={"thetta": 1})
    with pytest.raises(TypeError, match=r"inputs\['theta'\] must hold numbers"):
        read_openpulse(text + "input float theta;", DEVICE, inputs={"theta": "1"})
    with pytest.raises(ValueError, match="line 3: .* give the Device frequencies"):
        read_openpulse(text, Device(1e-9, 1e8))


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpulse.parser", None)
    with pytest.raises(ImportError, match=r"\.\[openpulse\]"):
        read_openpulse(HEAD, DEVICE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files(tmp_path, encoding, newline):
    path = tmp_path / "echo.qasm"
    path.write_text(HEAD + "// ±1 µs\nx $0; x $0;", encoding=encoding, newline=newline)
    program = read_openpulse(str(path), DEVICE)
    assert (program.name, program.duration) == ("echo", 4)
    path.write_text(HEAD + "reset $0;", encoding=encoding, newline=newline)
    with pytest.raises(ValueError, match=r"echo\.qasm, line 7: reset"):
        read_openpulse(path, DEVICE)


@pytest.mark.slow
def test_a_long_sample_list_keeps_every_digit():
    oqpy = pytest.importorskip("oqpy")
    samples = np.random.default_rng(1).normal(size=(30_000, 2)) @ [0.1, 0.1j]
    frame = oqpy.FrameVar(oqpy.PortVar("d0"), 5e9, name="a")
    text = oqpy.Program().play(frame, samples.tolist()).to_qasm()
    assert np.array_equal(read_openpulse(text, DEVICE).instructions[0].value, samples)
