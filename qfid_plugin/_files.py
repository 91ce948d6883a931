"""Atomic file writing."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_writer(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` only once it is written whole.

    A symbolic link is followed, and a file that is replaced hands on its permissions.
    """
    destination = Path(os.path.realpath(path))
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"path: the folder {destination.parent} does not exist")
    old = destination.stat() if destination.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        refusal = IsADirectoryError if destination.is_dir() else OSError
        raise refusal(f"path: {destination} exists and is not a regular file")
    scratch = destination.with_name(f".qfid-{secrets.token_hex(8)}.tmp")
    try:
        # What replaces a file stays private until it has that file's permissions.
        with open(scratch, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            _copy_permissions(old, scratch)
        os.replace(scratch, destination)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, file: Path) -> None:
    """As far as the system allows: only root gives files away, and some disks have no modes."""
    if hasattr(os, "chown"):
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with suppress(OSError):
                os.chown(file, owner, group)
    with suppress(OSError):
        file.chmod(stat.S_IMODE(old.st_mode))
