"""The compiled engine beside `qutip.ssesolve` and dynamiqs, at equal step unless a row says not.

Needs `pip install numba dynamiqs`, and Linux for the memory figure. All solve the same equation
under white noise in double precision, keep the final time only. Our times are whole
`fidsolve` calls on every core, with the check of the step. QuTiP has its defaults. dynamiqs is
warm, may use every core, and has its cheapest scheme, of first order where ours is of second.
"""

import os
import subprocess
import sys
import tempfile
import timeit
import warnings
from concurrent.futures import ThreadPoolExecutor

import dynamiqs as dq
import jax
import numpy as np
import qutip

import qfid_plugin as qf

CORES = len(os.sched_getaffinity(0))
GAMMA, DURATION, STEPS = 0.4, 5.0, 500
TIMES = (0.0, DURATION)


def system(dim):
    """H = X and S = Z for a qubit; otherwise their counterparts for a spin of this dimension.

    Such banded operators are the best case for the peers. We gain from them only when large.
    """
    spin = (dim - 1) / 2
    return qutip.jmat(spin, "x") / spin, qutip.jmat(spin, "z") / spin, qutip.basis(dim, 0)


def best(function, repeats=3):
    function()
    return min(timeit.repeat(function, number=1, repeat=repeats))


def ours(dim, ntraj, steps=STEPS):
    H, S, psi0 = system(dim)
    noise, dt = (S, qf.WhiteNoise(GAMMA)), DURATION / steps
    options = {"method": "sampled", "seeds": 1, "progress_bar": False}
    return qf.fidsolve(H, psi0, TIMES, noise, ntraj=ntraj, dt=dt, **options)


def qutip_seconds(dim, ntraj=40):
    """Per trajectory step, with QuTiP's defaults: Platen's scheme on one core."""
    H, S, psi0 = system(dim)
    options = {"dt": DURATION / STEPS, "progress_bar": ""}

    def run():
        qutip.ssesolve(H, psi0, TIMES, [-1j * GAMMA * S], ntraj=ntraj, seeds=1, options=options)

    return best(run, 2) / ntraj / STEPS


def dynamiqs_run(dim, ntraj, layout, steps=STEPS, seed=1):
    """A function that returns the mean fidelity."""
    H, S, psi0 = system(dim)
    ideal = ((-1j * DURATION * H).expm() * psi0).full()
    H, jump = (dq.asqarray(op.full(), layout=layout) for op in (H, -1j * GAMMA * S))
    keys = jax.random.split(jax.random.key(seed), ntraj)
    method = dq.method.EulerMaruyama(dt=DURATION / steps)

    def run():
        result = dq.dssesolve(H, [jump], psi0.full(), TIMES, keys, method=method, save_states=False)
        states = result.final_state.to_numpy()
        return np.mean(
            np.abs(ideal.conj().T @ states) ** 2 / np.sum(np.abs(states) ** 2, 1)[:, None]
        )

    return run


def normals_seconds(count):
    """Per normal, with NumPy's fastest generator, on every core."""

    def draw(seed):
        generator, buffer = np.random.Generator(np.random.SFC64(seed)), np.empty(2**15)
        for _ in range(count // CORES // len(buffer)):
            generator.standard_normal(out=buffer)

    with ThreadPoolExecutor(CORES) as pool:
        return best(lambda: list(pool.map(draw, range(CORES)))) / count


def row(case, measured, target):
    print(f"| {case} | {measured} | {target} |", flush=True)


def against_dynamiqs(dim, ntraj):
    """Seconds per trajectory step: ours, dynamiqs' at its best, and its with dense operators."""
    result = ours(dim, ntraj)
    own = best(lambda: ours(dim, ntraj)) / ntraj
    batches = [(1024 // dim, dq.dense), (1024 // dim, dq.dia), (8192 // dim, dq.dia)]
    dense, *banded = (best(dynamiqs_run(dim, n, layout), 2) / n for n, layout in batches)
    peer_mean = dynamiqs_run(dim, *batches[-1])()
    assert abs(peer_mean - result.mean[-1]) < 5 * result.std[-1] / np.sqrt(batches[-1][0]) + 0.01
    return result.engine, own / STEPS, min(dense, *banded) / STEPS, dense / STEPS


def speed():
    for dim, ntraj in [(2, 200_000), (3, 10**5), (4, 10**5), (9, 50_000), (16, 20_000), (64, 6000)]:
        (engine, own, jitted, dense), theirs = against_dynamiqs(dim, ntraj), qutip_seconds(dim)
        case = f"Dimension {dim}, {ntraj} trajectories, {engine}: {1e9 * own:.3g} ns a step"
        targets = ("at least 3000×", "at least 15×") if dim == 2 else ("ahead", "ahead")
        row(
            case,
            f"{theirs / own:.0f}× `qutip.ssesolve` on one core ({1e6 * theirs:.3g} µs)",
            targets[0],
        )
        row("", f"{jitted / own:.1f}× dynamiqs at its best ({1e9 * jitted:.0f} ns)", targets[1])
        row("", f"{dense / own:.1f}× dynamiqs, dense ({1e9 * dense:.0f} ns)", targets[1])
        if dim == 2:
            normal = normals_seconds(ntraj * STEPS)
            row("", f"{own / normal:.2f}× NumPy's normals ({1e9 * normal:.3g} ns)", "at most 2×")


def equal_accuracy(tolerance=2e-3, batch=4096, batches=128):
    """Each takes the fewest steps that give the mean to `tolerance`, six standard errors."""
    H, S, psi0 = system(2)
    rho = (DURATION * qutip.liouvillian(H, [GAMMA * S])).expm()(psi0.proj())
    exact, ntraj = qutip.expect(rho, (-1j * DURATION * H).expm() * psi0), batch * batches

    def fewest(mean):
        ladder = (10, 20, 40, 80, 160, 320, 640, 1280, 2560)
        return next(steps for steps in ladder if abs(mean(steps) - exact) < tolerance)

    def peer_mean(steps):
        return np.mean([dynamiqs_run(2, batch, dq.dia, steps, seed)() for seed in range(batches)])

    with warnings.catch_warnings(action="ignore", category=qf.AccuracyWarning):
        steps = fewest(lambda steps: ours(2, ntraj, steps).mean[-1])
        own = best(lambda: ours(2, ntraj, steps)) / ntraj
    peer_steps = fewest(peer_mean)
    jitted = min(best(dynamiqs_run(2, n, dq.dia, peer_steps)) / n for n in (512, batch))
    case = f"Qubit at equal accuracy, {tolerance} in the mean: {steps} steps against {peer_steps}"
    row(case, f"{jitted / own:.0f}× dynamiqs at its best", "at least 15×")


def scaling():
    base = best(lambda: ours(2, 30_000), 5)
    more, longer = best(lambda: ours(2, 300_000)), best(lambda: ours(2, 30_000, 10 * STEPS))
    row("Ten times 30000 trajectories", f"{more / base:.1f}× the time", "at most 11×")
    row(f"Ten times {STEPS} steps", f"{longer / base:.1f}× the time", "at most 11×")


FRESH = """
import sys, time, qutip, qfid_plugin as qf
dim, ntraj, steps = map(int, sys.argv[1:])
H, S = (2 * qutip.jmat((dim - 1) / 2, axis) for axis in "xz")
start = time.perf_counter()
noise = (S, qf.WhiteNoise(0.4))
result = qf.fidsolve(H, qutip.basis(dim, 0), [0, 5], noise, ntraj=ntraj, dt=5 / steps, seeds=1)
assert result.engine == "compiled" and result.samples.shape == (ntraj, 2)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - start, int(peak.split()[1]) * 1024 / 1e6)
"""


def fresh(cache, dim=2, ntraj=1000, steps=STEPS):
    """Seconds after the import, and peak megabytes, in a new process."""
    command = [sys.executable, "-c", FRESH, str(dim), str(ntraj), str(steps)]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return tuple(map(float, run.stdout.split()))


def first_calls_and_memory():
    for dim in (3, 2):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = fresh(cache, dim)[0], min(fresh(cache, dim)[0] for _ in range(3))
            row(f"First call, dimension {dim}, empty cache", f"{cold:.1f} s", "under 15 s")
            row(f"First call, dimension {dim}, warm cache", f"{warm:.2f} s", "under 1 s")
            if dim == 2:
                seconds, peak = fresh(cache, dim, 10**6, 1000)
                case = f"A million qubit trajectories of 1000 steps ({seconds:.0f} s)"
                row(case, f"{peak:.0f} MB for the whole process", "under 500 MB")


if __name__ == "__main__":
    dq.set_precision("double")
    print(f"{CORES} cores, QuTiP {qutip.__version__}, dynamiqs {dq.__version__}, {STEPS} steps\n")
    print("| Case | Measured | Target |\n|---|---|---|")
    speed()
    equal_accuracy()
    scaling()
    first_calls_and_memory()
