import json
from pathlib import Path

import numpy as np
import pytest

import qfid_plugin as qf
from qfid_plugin.qiskit import (
    ControlNoise,
    Device,
    Instruction,
    PulseProgram,
    annotate,
    estimate,
    noiseless_gate,
)

SAVED = Path(__file__).parent.parent / "saved"
DT, RABI = 1e-9, 1373110659.068891


def example():
    steps = [
        Instruction("shift_phase", "d0", 0, 0.3),
        Instruction("play", "d0", 0, [0.1, 1 / 3 + 0.2j], label="é", ibm_samples=[0.1, 0.3]),
        Instruction("delay", "d0", 2, 5),
    ]
    return PulseProgram(DT, steps, duration=9, name="example", metadata={"run": [1, 2]})


def test_a_saved_program_keeps_every_digit(tmp_path):
    program = example()
    program.save(tmp_path / "p.json")
    loaded = PulseProgram.load(tmp_path / "p.json")
    for name in ("dt", "duration", "name", "metadata", "spans"):
        assert getattr(loaded, name) == getattr(program, name)
    for old, new in zip(program.instructions, loaded.instructions, strict=True):
        np.testing.assert_equal(vars(new), vars(old))


def test_a_version_1_file_from_a_schedule_gives_the_reference_numbers():
    # The x of qubit 0 of Fake7QPulseV1, converted under Qiskit 1.4.
    program = PulseProgram.load(SAVED / "v1-x.json")
    numbers = {"anharmonicities": -2.135243733769955e9, "dt": 2e-9 / 9, "rabi": RABI}
    noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.01))
    note = annotate(program, Device(**numbers), noise, psi0="0").metadata["qfid"]
    assert note["infidelity"] == pytest.approx(3.28191e-4, rel=5e-3)
    note = annotate(program, Device(**numbers, envelope="ibm"), noise, psi0="0").metadata["qfid"]
    assert note["infidelity"] == pytest.approx((0.01 * np.pi / 2) ** 2, rel=5e-3)


def test_a_version_1_file_with_every_kind_of_instruction_opens():
    program = PulseProgram.load(SAVED / "v1-kinds.json")
    assert [(step.kind, step.start) for step in program.instructions] == [
        ("set_phase", 0),
        ("shift_phase", 0),
        ("play", 0),
        ("set_frequency", 2),
        ("shift_frequency", 2),
        ("delay", 2),
    ]
    assert program.instructions[2].value.tolist() == [0.25, 0.5j]
    assert (program.duration, program.metadata) == (10, {"run": 7})
    assert program.spans == (("gate", 0, 6, ("d0",)),)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "as a saved PulseProgram: its format is 'other'"),
        ({"dt": "fast"}, "damaged.*dt"),
        ({"duration": 10**12}, "past the limit"),
        ({"instructions": [{"kind": "delay"}]}, "damaged"),
        ({"instructions": [{"kind": "play", "value": {"real": [1]}}]}, "damaged: it lacks 'imag'"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, message):
    content = json.loads((SAVED / "v1-kinds.json").read_text())
    (tmp_path / "p.json").write_text(json.dumps(content | change))
    with pytest.raises(ValueError, match=message):
        PulseProgram.load(tmp_path / "p.json")


def test_a_failed_save_leaves_the_old_file(tmp_path):
    example().save(tmp_path / "p.json")
    with pytest.raises(TypeError, match="metadata"):
        PulseProgram(DT, [], metadata={"a": np.eye(2)}).save(tmp_path / "p.json")
    assert PulseProgram.load(tmp_path / "p.json").name == "example"


def test_a_program_does_not_share_the_users_array():
    samples = np.ones(3, dtype=complex)
    program = PulseProgram.from_arrays(DT, {"d0": samples})
    samples[0] = 5
    assert program.instructions[0].value[0] == 1


PLAY = Instruction("play", "d0", 0, [1, 1, 1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PulseProgram.from_arrays(DT, {"d3": [0, np.nan]}), "d3.*sample 1 is NaN"),
        (lambda: PulseProgram.from_arrays(DT, {"d0": [[1]]}), "one-dimensional"),
        (lambda: PulseProgram.from_arrays(0.222, {"d0": [1]}), "dt must be in seconds"),
        (lambda: PulseProgram(DT, [PLAY, Instruction("play", "d0", 2, [1])]), "overlap on d0"),
        (lambda: PulseProgram(DT, [PLAY, Instruction("shift_phase", "d0", 1, 1)]), "overlap"),
        (lambda: PulseProgram(DT, [PLAY], duration=2), "duration must be at least 3"),
        (lambda: PulseProgram(DT, [PLAY], spans=[("late", 0, 4)]), "after the program's end"),
        (lambda: Instruction("shift_phase", "d0", 0, 1j), "real number"),
        (lambda: Instruction("acquire", "a0", 0, 1), "kind must be one of"),
    ],
)
def test_bad_programs_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_program_for_another_sample_time_is_refused():
    with pytest.raises(ValueError, match="program has dt = 1e-09 s, but device has 2e-09 s"):
        estimate(example(), Device(2 * DT, 1e8), ControlNoise())


def test_a_version_1_file_from_a_circuit_makes_its_gate():
    gate = noiseless_gate(PulseProgram.load(SAVED / "v1-circuit.json"), Device(1e-9, [3e8] * 2))
    assert gate[:, 0] == pytest.approx(np.exp(0.3j) * np.array([np.cos(0.5), 0, 0, np.sin(0.5)]))


@pytest.mark.parametrize("key", ["duration", "phase_sign", "global_phase", "spans", "version"])
def test_a_file_that_lacks_a_field_is_refused(tmp_path, key):
    content = json.loads((SAVED / "v1-circuit.json").read_text())
    del content[key]
    (tmp_path / "cut.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=f"damaged.*{key}"):
        PulseProgram.load(tmp_path / "cut.json")
