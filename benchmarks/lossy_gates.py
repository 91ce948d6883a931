"""Gates with losses and targets, beside QuTiP's Lindblad solve of the same problem.

The peer gives no noise at all; ours includes the mean, the spread and five quantiles.
"""

import sys
from functools import partial
from pathlib import Path

import qutip

from timing import side_by_side

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from real_gates import ion, kerr_cat, rydberg, solve  # noqa: E402

# QuTiP's default stops at 2500 steps, too few for a strong blockade.
OPTIONS = {"nsteps": 10**7}


def distribution(arguments, **options):
    result = solve(arguments, seeds=1, progress_bar=False, **options)
    result.std, result.distribution().ppf([0.01, 0.05, 0.5, 0.95, 0.99])
    return result


def lindblad(arguments):
    H, times, c_ops = (arguments[name] for name in ("H", "tlist", "c_ops"))
    if "psi0" not in arguments:
        return qutip.propagator(H, times[-1], c_ops, options=OPTIONS)
    state = arguments["psi0"]
    return qutip.mesolve(H, state.proj() if state.isket else state, times, c_ops, options=OPTIONS)


CASES = [
    ("Rydberg CZ with decay, V = 50", rydberg(50), {}),
    ("The same, V = 500", rydberg(500), {}),
    ("The same, V = 50, 1000 sampled paths", rydberg(50), {"method": "sampled"}),
    ("Ion gate from 00, drift 0.1", ion(0.1, gate=False), {}),
    ("The same, drift 0.5", ion(0.5, gate=False), {}),
    ("Kerr cat without loss", kerr_cat(0), {}),
    ("Kerr cat with loss", kerr_cat(0.001), {}),
]

if __name__ == "__main__":
    print("| Case | Method | Time | QuTiP | Ratio |\n|---|---|---|---|---|")
    for name, arguments, options in CASES:
        method = distribution(arguments, **options).method
        calls = partial(distribution, arguments, **options), partial(lindblad, arguments)
        ours, peer = side_by_side(*calls, repeats=3, warm=False)
        print(
            f"| {name} | {method} | {ours} | {peer} | {ours.median / peer.median:.2g} |", flush=True
        )
