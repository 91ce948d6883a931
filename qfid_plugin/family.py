"""The entry that `qutip.about()` lists among the QuTiP family packages."""

from ._version import __version__


def version() -> tuple[str, str]:
    """Return the package's name and version."""
    return "qfid_plugin", __version__
