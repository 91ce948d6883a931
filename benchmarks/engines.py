"""The compiled engine beside `qutip.ssesolve` and dynamiqs, and under telegraph noise.

Needs Numba, and Linux for the memory figures. The dynamiqs columns need `pip install dynamiqs`.
All solve the same equation in double precision and keep the final time only. Our times are whole
`fidsolve` calls on every core, with the check of the step. `qutip.ssesolve` has its defaults and so
uses one core. dynamiqs is warm, may use every core, and has its cheapest scheme, which is of first
order where ours is of second.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import qutip

import qfid_plugin as qf

from timing import Timing, side_by_side

try:
    import dynamiqs as dq
    import jax
except ImportError:
    dq = None

CORES = len(os.sched_getaffinity(0))
GAMMA, DURATION, STEPS = 0.4, 5.0, 500
TIMES = (0.0, DURATION)
WHITE = qf.WhiteNoise(GAMMA)


def system(dim):
    """H = X and S = Z for a qubit; otherwise their counterparts for a spin of this dimension.

    Such banded operators are the best case for the peers. We gain from them only when large.
    """
    spin = (dim - 1) / 2
    return qutip.jmat(spin, "x") / spin, qutip.jmat(spin, "z") / spin, qutip.basis(dim, 0)


def ours(dim, ntraj, steps=STEPS, process=WHITE):
    H, S, psi0 = system(dim)
    options = {"method": "sampled", "engine": "compiled", "seeds": 1, "progress_bar": False}
    return qf.fidsolve(H, psi0, TIMES, (S, process), ntraj=ntraj, dt=DURATION / steps, **options)


def qutip_run(dim, ntraj):
    H, S, psi0 = system(dim)
    options = {"dt": DURATION / STEPS, "progress_bar": ""}
    qutip.ssesolve(H, psi0, TIMES, [-1j * GAMMA * S], ntraj=ntraj, seeds=1, options=options)


def dynamiqs_run(dim, ntraj, steps=STEPS):
    """A function that returns the mean fidelity. Banded operators are its fastest layout here."""
    H, S, psi0 = system(dim)
    ideal = ((-1j * DURATION * H).expm() * psi0).full()
    H, jump = (dq.asqarray(op.full(), layout=dq.dia) for op in (H, -1j * GAMMA * S))
    method = dq.method.EulerMaruyama(dt=DURATION / steps)

    def run(seed=1):
        keys = jax.random.split(jax.random.key(seed), ntraj)
        result = dq.dssesolve(H, [jump], psi0.full(), TIMES, keys, method=method, save_states=False)
        states = result.final_state.to_numpy()
        return np.mean(
            np.abs(ideal.conj().T @ states) ** 2 / np.sum(np.abs(states) ** 2, 1)[:, None]
        )

    return run


def table(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def nanoseconds(timing, count):
    median, low, high = (float(f"{1e9 * value / count:.3g}") for value in timing)
    return f"{median:g} ns ({low:g} to {high:g})"


def equal_steps():
    peers = ["`qutip.ssesolve`, one core", *[f"dynamiqs, {CORES} cores"] * bool(dq)]
    columns = [cell for peer in peers for cell in (peer, "Over ours")]
    table(
        f"One trajectory step of {STEPS}, under white noise:",
        "Dimension",
        f"Compiled, {CORES} cores",
        *columns,
    )
    for dim, ntraj in [(2, 100_000), (3, 40_000), (9, 15_000), (64, 2000)]:
        counts = [ntraj, 10, *[4096 // dim] * bool(dq)]
        runs = [partial(ours, dim, ntraj), partial(qutip_run, dim, counts[1])]
        if dq:
            runs.append(dynamiqs_run(dim, counts[2]))
            result = runs[0]()
            assert abs(runs[2]() - result.mean[-1]) < 5 * result.std[-1] / np.sqrt(counts[2]) + 0.01
        own, *others = side_by_side(*runs, repeats=3)
        cells = [dim, nanoseconds(own, ntraj * STEPS)]
        for timing, count in zip(others, counts[1:], strict=True):
            ratio = float(f"{timing.median / count / (own.median / ntraj):.2g}")
            cells += [nanoseconds(timing, count * STEPS), f"{ratio:g}×"]
        row(*cells)


def equal_accuracy(tolerance=4e-3, batch=4096, batches=16):
    """Each takes the fewest steps that give the mean to `tolerance`, four standard errors."""
    H, S, psi0 = system(2)
    rho = (DURATION * qutip.liouvillian(H, [GAMMA * S])).expm()(psi0.proj())
    exact, ntraj = qutip.expect(rho, (-1j * DURATION * H).expm() * psi0), batch * batches

    def fewest(mean):
        ladder = (5, 10, 20, 40, 80, 160, 320, 640)
        return next(steps for steps in ladder if abs(mean(steps) - exact) < tolerance)

    def peer(steps):
        run = dynamiqs_run(2, batch, steps)
        return lambda: np.mean([run(seed) for seed in range(batches)])

    with warnings.catch_warnings(action="ignore", category=qf.AccuracyWarning):
        steps = fewest(lambda steps: ours(2, ntraj, steps).mean[-1])
        peer_steps = fewest(lambda steps: peer(steps)())
        own, theirs = side_by_side(partial(ours, 2, ntraj, steps), peer(peer_steps), repeats=3)
    table(
        f"{ntraj} qubit trajectories, with the mean good to {tolerance}:",
        "Solver",
        "Steps",
        f"Time, {CORES} cores",
    )
    row("Compiled", steps, own)
    row("dynamiqs", peer_steps, theirs)


def processes(ntraj=50_000):
    rates = np.geomspace(0.01, 1, 100)
    cases = {
        "OU field": qf.OUFieldNoise(GAMMA, 1),
        "Telegraph of the same spectrum": qf.TelegraphNoise(GAMMA, 0.5),
        "Telegraph, a flip in 10 steps": qf.TelegraphNoise(GAMMA, 10),
        "Telegraph, a flip in every step": qf.TelegraphNoise(GAMMA, 100),
        f"100 fluctuators, {rates.sum() * DURATION / STEPS:.2f} flips a step": sum(
            qf.TelegraphNoise(GAMMA / 10, rate) for rate in rates
        ),
    }
    timings = side_by_side(*(partial(ours, 2, ntraj, process=p) for p in cases.values()))
    table(f"One qubit step, on {CORES} cores:", "Noise", "Time", "Over OU")
    for name, timing in zip(cases, timings, strict=True):
        row(name, nanoseconds(timing, ntraj * STEPS), f"{timing.median / timings[0].median:.2f}×")


def scaling(ntraj=20_000):
    sizes = [(ntraj, STEPS), (10 * ntraj, STEPS), (ntraj, 10 * STEPS)]
    timings = side_by_side(*(partial(ours, 2, *size) for size in sizes), repeats=3)
    table(f"A qubit under white noise, on {CORES} cores:", "Trajectories", "Steps", "Time")
    for size, timing in zip(sizes, timings, strict=True):
        row(*size, timing)


FRESH = """
import sys, time, qutip, qfid_plugin as qf
X, Z, ZERO = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0)
noise = qf.TelegraphNoise(0.4, 0.5) if sys.argv[1] == "telegraph" else qf.OUFieldNoise(0.4, 1)
for size in sys.argv[2:]:
    ntraj, steps = map(int, size.split("x"))
    start = time.perf_counter()
    qf.fidsolve(X, ZERO, [0, 5], (Z, noise), method="sampled", ntraj=ntraj, dt=5 / steps, seeds=1)
    peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
    print(time.perf_counter() - start, int(peak.split()[1]) * 1024 / 1e6)
"""


def fresh(noise, sizes, **environment):
    """For each call in one new process: its seconds, and the peak megabytes so far."""
    command = [sys.executable, "-c", FRESH, noise, *(f"{n}x{steps}" for n, steps in sizes)]
    run = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )
    return [tuple(map(float, line.split())) for line in run.stdout.splitlines()]


def memory():
    sizes = [(10**4, 1000), (10**4, 10**4), (5 * 10**5, 1000)]
    table("Peak memory of the whole process:", "Trajectories", "Steps", "OU field", "Telegraph")
    for size, *runs in zip(sizes, fresh("ou", sizes), fresh("telegraph", sizes), strict=True):
        row(*size, *(f"{peak:.0f} MB" for _, peak in runs))


def first_calls():
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (fresh("ou", [(1000, STEPS)], NUMBA_CACHE_DIR=cache)[0][0] for _ in range(4))
    table("The first call in a process, for a qubit:", "Numba's cache", "Time")
    row("Empty (one run)", f"{cold:.1f} s")
    row("Filled", Timing.of(warm))


if __name__ == "__main__":
    print(
        f"{CORES} cores, QuTiP {qutip.__version__}",
        f"dynamiqs {dq.__version__}" if dq else "no dynamiqs",
        sep=", ",
    )
    if dq:
        dq.set_precision("double")
    equal_steps()
    if dq:
        equal_accuracy()
    processes()
    scaling()
    memory()
    first_calls()
