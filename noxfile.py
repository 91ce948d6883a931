"""`nox` runs everything; `nox -s qiskit2` or another session name runs one part."""

from pathlib import Path
from tempfile import TemporaryDirectory

import nox

nox.options.default_venv_backend = "uv|venv"
nox.options.reuse_existing_virtualenvs = True
nox.options.sessions = ["lint", "docs", "qiskit2", "qiskit1", "optional"]

# Test processes already fill the cores, and BLAS threads on top of them only compete.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg"}
# Many tests start a process, which would compile the package afresh if bytecode were not kept.
ONE_THREAD["PYTHONDONTWRITEBYTECODE"] = ""
QISKIT_TESTS = (
    "tests/qiskit",
    "tests/pulses",
    "tests/circuits/schedule",
    "tests/circuits/estimation",
    "tests/circuits/annotation",
    "tests/test_docs.py",
)
CLUSTERS = ("distributed", "mpi4py", "mpich")
# Independent implementations that tests compare with.
REFERENCES = ("filter_functions", "qiskit-experiments", "qiskit-ibm-runtime")
# With these, QuTiP compiles string coefficients.
COMPILED_STRINGS = ("cython", "filelock", "setuptools")
# The packages whose Hamiltonians the recipes read.
RECIPES = ("pulser-simulation", "qutip-qip", "scqubits")


@nox.session
def lint(session):
    """Ruff on all code, mypy on the source, and the layers of the package."""
    session.install("-e", ".", "ruff", "mypy", "import-linter", "pytest", "hypothesis")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")
    session.run("lint-imports")
    session.run("pytest", "tests/test_typing.py")


@nox.session
def docs(session):
    """Build the manual, then run the quickstart from a built wheel, outside the checkout."""
    session.install(".[docs]")
    session.install("--force-reinstall", "--no-deps", ".")
    session.run("mkdocs", "build", "--strict", env={"NO_MKDOCS_2_WARNING": "1"})
    quickstart = Path("tutorials/quickstart.py").resolve()
    with TemporaryDirectory() as folder, session.chdir(folder):
        session.run("python", str(quickstart), env=ONE_THREAD)


@nox.session
def qiskit2(session):
    """Every test, on Qiskit 2 with the compiled engine."""
    session.install(
        "-e", ".[test,fast,openpulse,circuits]", "qiskit>=2", *CLUSTERS, *REFERENCES, *RECIPES
    )
    session.run("pytest", "-n", "auto", *session.posargs, env=ONE_THREAD)


@nox.session
def qiskit1(session):
    """Qiskit 1.4, where `qiskit.pulse` exists, without Numba: its own tests, and the quick ones."""
    session.install("-e", ".[test,pulse,openpulse,circuits]")
    session.run("pytest", "-n", "auto", *QISKIT_TESTS, *session.posargs, env=ONE_THREAD)
    others = [f"--ignore={path}" for path in QISKIT_TESTS]
    session.run("pytest", "-n", "auto", "-m", "not slow", *others, *session.posargs, env=ONE_THREAD)


@nox.session
def quick(session):
    """The tests that are not marked slow: under two minutes on two cores."""
    session.install("-e", ".[test,fast,openpulse,circuits]")
    session.run("pytest", "-n", "auto", "-m", "not slow", *session.posargs, env=ONE_THREAD)


@nox.session
def optional(session):
    """Tests with the Braket SDK and with Cython, which would alter the other sessions."""
    session.install("-e", ".[test,openpulse]", "amazon-braket-sdk", *COMPILED_STRINGS)
    session.run("pytest", "tests/pulses/openpulse/test_openpulse_braket.py", env=ONE_THREAD)
    session.run("pytest", "tests/problem/test_qutip_inputs.py", "-k", "string", env=ONE_THREAD)


@nox.session
def oldest(session):
    """The tests on the lowest versions that pyproject.toml allows. Not run by default."""
    session.install("uv")
    lowest = ("uv", "pip", "install", "--python", session.bin + "/python")
    session.run(*lowest, "--resolution", "lowest-direct", "-e", ".[fast,openpulse,circuits]")
    session.install("-e", ".[test]")
    session.run("pytest", "-n", "auto", *session.posargs, env=ONE_THREAD)
