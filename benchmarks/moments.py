"""The mean from `momentsolve` beside QuTiP's `HEOMSolver`, and real gates beside `mesolve`.

`momentsolve` runs as a user would call it, so its time includes finding the depth and the error.
`HEOMSolver` is given the answer: it is timed only at the depth, integrator and tolerances that
reach the accuracy soonest. Both times include the set-up and the fidelity against the noiseless
state. Building an `HEOMSolver` has a large fixed cost, so one column leaves the building out.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import qutip
from qutip.solver.heom import BosonicBath, HEOMSolver

import qfid_plugin as qf

from timing import side_by_side

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import real_gates

X, Z, ONE, ZERO = qutip.sigmax(), qutip.sigmaz(), qutip.qeye(2), qutip.basis(2, 0)
ACCURACY = 1e-8
TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11)


def heom_solver(H, sources, depth, method, tolerance):
    options = {"method": method, "rtol": tolerance, "atol": tolerance / 100, "nsteps": 10**6}
    baths = [BosonicBath(S, [p.sigma**2], [1 / p.tau], [], []) for S, p in sources]
    return HEOMSolver(H, baths, depth, options={**options, "progress_bar": False}), options


def heom_mean(H, psi0, times, solver, options):
    rhos = np.array([rho.full() for rho in solver.run(psi0.proj(), times).states])
    if isinstance(H, qutip.Qobj):
        energies, vectors = np.linalg.eigh(H.full())
        amplitudes = vectors.conj().T @ psi0.full()[:, 0]
        kets = (np.exp(-1j * np.outer(times, energies)) * amplitudes) @ vectors.T
    else:
        states = qutip.sesolve(H, psi0, times, options=options).states
        kets = np.array([ket.full()[:, 0] for ket in states])
    return np.einsum("ta,tab,tb->t", kets.conj(), rhos, kets).real


def compare(name, H, psi0, times, sources):
    def peer(*settings):
        return heom_mean(H, psi0, times, *heom_solver(H, sources, *settings))

    def ours():
        return qf.momentsolve(H, psi0, times, sources, order=1).mean

    truth = peer(16, "vern9", 1e-13)

    def error(mean):
        return np.abs(mean - truth).max()

    assert error(ours()) < ACCURACY
    depth = next(n for n in range(1, 16) if error(peer(n, "vern9", 1e-12)) < ACCURACY)
    candidates = []
    for method in ("adams", "dop853", "vern7", "vern9"):
        enough = (t for t in TOLERANCES if error(peer(depth, method, t)) < ACCURACY)
        if (tolerance := next(enough, None)) is not None:
            candidates.append((depth, method, tolerance))
    built = [partial(heom_mean, H, psi0, times, *heom_solver(H, sources, *c)) for c in candidates]
    index = int(np.argmin([each.median for each in side_by_side(*built, repeats=3)]))
    _, method, tolerance = best = candidates[index]
    own, whole, running = side_by_side(ours, partial(peer, *best), built[index], repeats=9)
    print(
        f"| {name} | {own} | {whole} | {running} | {error(ours()):.0e}; {error(peer(*best)):.0e} "
        f"| depth {depth}, {method}, rtol {tolerance:g} |"
    )


def beside_mesolve(name, gate, **options):
    """`mesolve` has the losses but not the classical noise."""
    results = []

    def ours():
        results.append(qf.momentsolve(**gate, **options))

    def peer():
        rho = gate["psi0"] if gate["psi0"].isoper else gate["psi0"].proj()
        qutip.mesolve(gate["H"], rho, gate["tlist"], gate["c_ops"], options={"nsteps": 10**8})

    own, lindblad = side_by_side(ours, peer, repeats=3, warm=False)
    last = results[-1]
    print(f"| {name} | {own} | {lindblad} | {last.infidelity[-1]:.6g} ± {last.error:.0e} |")


def main():
    print(
        f"| Mean at 101 times unless stated, to {ACCURACY:g} | `momentsolve` | `HEOMSolver` "
        "| `HEOMSolver`, already built | Errors of the two | Settings of `HEOMSolver` |"
    )
    print("|---|---|---|---|---|---|")
    short, long = np.linspace(0, 1, 101), np.linspace(0, 5, 101)
    compare("Qubit, σ = 0.3, τ = 2", X, ZERO, long, [(Z, qf.OUFieldNoise(0.3, 2))])
    compare("The same, last time only", X, ZERO, long[::100], [(Z, qf.OUFieldNoise(0.3, 2))])
    compare("π pulse, σ = 0.5, τ = 1", np.pi / 2 * X, ZERO, short, [(Z, qf.OUFieldNoise(0.5, 1))])
    a = qutip.destroy(3)
    transmon = a + a.dag() - 3 * a.dag() ** 2 * a**2
    compare("Qutrit", transmon, qutip.basis(3, 0), long, [(a.dag() * a, qf.OUFieldNoise(0.3, 2))])
    pair = (Z & Z) + (X & ONE) + 0.7 * (ONE & X)
    sources = [(Z & ONE, qf.OUFieldNoise(0.2, 1)), (ONE & Z, qf.OUFieldNoise(0.1, 2))]
    compare("Two qubits, two sources", pair, ZERO & ZERO, long, sources)
    shaped = qutip.QobjEvo([[X, lambda t: np.pi * np.sin(np.pi * t) ** 2]])
    compare("Shaped π pulse", shaped, ZERO, short, [(Z, qf.OUFieldNoise(0.5, 1))])

    print("\n| Gate | `momentsolve` | One `mesolve` | Mean infidelity |")
    print("|---|---|---|---|")
    ion = real_gates.ion(0.1, gate=False)
    beside_mesolve("Ion gate from a thermal mode, `order=1`", ion, order=1)
    beside_mesolve("The same, `order=2`", ion, order=2)
    for name, loss in ("Kerr cat", 0), ("Kerr cat with loss", 1e-3):
        beside_mesolve(
            f"{name}, `order=1, rtol=1e-3`", real_gates.kerr_cat(loss), order=1, rtol=1e-3
        )


if __name__ == "__main__":
    main()
