"""The working tree beside an earlier commit, on the same cases in one run.

    python benchmarks/against_revision.py d6c2fda [repeats]

Each version gets a process of its own, and the two take turns. The last column compares their
answers, which for sampled cases come from the same seeds. Nine repeats leave the ratios uncertain
by about 15% on a shared machine.
"""

import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

from timing import side_by_side

ROOT = Path(__file__).parent.parent


@cache
def cases():
    import qutip
    from qiskit import QuantumCircuit

    import qfid_plugin as qf

    X, Y, Z, zero = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.basis(2, 0)
    times, field = np.linspace(0, 10, 101), qf.OUFieldNoise(0.3, 2)
    phases = np.random.default_rng(1).uniform(0, 1, 201)
    terms = [[X, np.cos(phases)], [Y, np.sin(phases)]]
    segments = qutip.QobjEvo(terms, tlist=np.linspace(0, 10, 201), order=0)
    circuit = QuantumCircuit(4)
    for layer in range(12):
        circuit.sx(range(4))
        circuit.cx(layer % 3, layer % 3 + 1)

    def oscillator(dim, ntraj):
        a = qutip.destroy(dim)
        H, noise = a + a.dag(), (a.dag() * a / dim, field)
        options = {"method": "sampled", "ntraj": ntraj, "dt": 0.004, "seeds": 1}
        return qf.fidsolve(H, qutip.basis(dim, 0), np.linspace(0, 2, 11), noise, **options).mean

    def circuit_estimate():
        from qiskit.providers.fake_provider import GenericBackendV2

        device = qf.qiskit.Device.from_target(GenericBackendV2(4, seed=1).target)
        noise = qf.qiskit.ControlNoise(detuning=qf.OUFieldNoise(2e3, 1e-5))
        return qf.qiskit.annotate(circuit, device, noise).metadata["qfid"]["infidelity"]

    def budget():
        noise = [(Z, 0.01 * field), (X, qf.QuasiStaticNoise(0.005))]
        return qf.noise_budget(X, None, [0, 1], noise, fidelity=0.9995).scale

    return {
        "Exact, 101 times": lambda: qf.fidsolve(X, zero, times, (X, field)).variance,
        "Weak, 200 segments": lambda: qf.gatesolve(segments, [0, 10], (Z, 0.01 * field)).std,
        "Sampled qubit": partial(oscillator, 2, 100_000),
        "Sampled, dimension 9": partial(oscillator, 9, 10_000),
        "Sampled, dimension 64": partial(oscillator, 64, 1000),
        "Sampled gate, default step": lambda: (
            qf.gatesolve((X & X) + (Z & Y), times, (Z & Z, field), ntraj=10_000, seeds=1).mean
        ),
        "Sampled on QuTiP": lambda: (
            qf.fidsolve(X, zero, [0, 2], (Z, field), engine="ssesolve", ntraj=20, seeds=1).mean
        ),
        "momentsolve": lambda: qf.momentsolve(X, zero, times, (Z, field)).mean,
        "noise_budget": budget,
        "annotate, 4 qubits": circuit_estimate,
    }


def use(folder):
    sys.path.insert(0, str(folder))


def names():
    return list(cases())


def run(name):
    return cases()[name]()


def answer(worker, name):
    return worker.submit(run, name).result()


def main(revision, repeats=9):
    archive = subprocess.run(
        ["git", "archive", revision, "qfid_plugin"], cwd=ROOT, capture_output=True, check=True
    )
    worker = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), use)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        with worker((ROOT,)) as new, worker((folder,)) as old:
            print(f"| Case | Now | At {revision} | Ratio | Largest difference |")
            print("|---|---|---|---|---|")
            for name in new.submit(names).result():
                difference = np.abs(answer(new, name) - answer(old, name)).max()
                calls = (partial(answer, each, name) for each in (new, old))
                now, then = side_by_side(*calls, repeats=int(repeats))
                ratio = now.median / then.median
                print(f"| {name} | {now} | {then} | {ratio:.2f} | {difference:.0e} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
