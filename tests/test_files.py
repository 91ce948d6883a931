"""What every saver does to a path that is already there."""

import os
import stat
from pathlib import Path

import pytest
import qutip

import qfid_plugin as qf
from qfid_plugin._files import atomic_writer
from qfid_plugin.qiskit import PulseProgram

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")

DESIGN = min((Path(__file__).parent / "control" / "saved").glob("*.npz"))
SAVERS = {
    "result": lambda: qf.gatesolve(qutip.sigmaz(), [0, 1], (qutip.sigmaz(), qf.WhiteNoise(0.1))),
    "design": lambda: qf.PulseDesign.load(DESIGN),
    "program": lambda: PulseProgram.from_arrays(1e-9, {"d0": [0.1]}),
}


@pytest.fixture(scope="module", params=SAVERS)
def save(request):
    return SAVERS[request.param]().save


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("old_mode", [0o600, 0o640, 0o666], ids=oct)
@pytest.mark.parametrize("name", ["data", "link"])
def test_a_replaced_file_keeps_its_mode(save, tmp_path, old_mode, name):
    (file := tmp_path / "data").write_bytes(b"old")
    file.chmod(old_mode)
    (tmp_path / "link").symlink_to("data")
    save(tmp_path / name)
    assert mode(file) == old_mode
    assert file.read_bytes() != b"old"
    assert (tmp_path / "link").is_symlink()
    assert len(list(tmp_path.iterdir())) == 2


def test_a_new_file_gets_the_usual_mode(save, tmp_path):
    (tmp_path / "usual").write_bytes(b"")
    save(tmp_path / "new")
    assert mode(tmp_path / "new") == mode(tmp_path / "usual")


def test_private_data_is_private_while_it_is_written(tmp_path):
    (tmp_path / "data").touch(0o600)
    with atomic_writer(tmp_path / "data"):
        assert [mode(path) for path in tmp_path.iterdir()] == [0o600, 0o600]


def test_a_replaced_file_keeps_its_group(save, tmp_path):
    (file := tmp_path / "data").touch()
    groups = {1, 2} if os.geteuid() == 0 else set(os.getgroups())
    if not (others := groups - {file.stat().st_gid}):
        pytest.skip("this user has only one group")
    os.chown(file, -1, min(others))
    save(file)
    assert file.stat().st_gid == min(others)


def test_only_a_regular_file_is_replaced(save, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in tmp_path, tmp_path / "pipe":
        with pytest.raises(OSError, match="path: .* not a regular file"):
            save(path)
    assert (tmp_path / "pipe").is_fifo()
