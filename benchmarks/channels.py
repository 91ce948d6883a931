"""The channel of a CZ between two transmons, beside `gatesolve` on the same paths.

Time is in nanoseconds. The first transmon is tuned so that |11⟩ meets |20⟩ for one full turn.
"""

from functools import partial
from math import tau

import numpy as np
import qutip

import qfid_plugin as qf

from timing import side_by_side

A, B = qutip.destroy(3) & qutip.qeye(3), qutip.qeye(3) & qutip.destroy(3)
NA, NB = A.dag() * A, B.dag() * B
ANHARMONICITY, COUPLING, DURATION = -0.25 * tau, 0.0125 * tau, 32.0
STATIC = ANHARMONICITY / 2 * (NA * (NA - 1) + NB * (NB - 1)) - ANHARMONICITY * NA
STATIC += COUPLING * (A.dag() * B + B.dag() * A)
H = [STATIC, [0.4 * tau * NA, lambda t: np.exp(-(t**2) / 2) + np.exp(-((DURATION - t) ** 2) / 2)]]
LOSSES = [A / np.sqrt(5e4), B / np.sqrt(5e4)]
FIELD = qf.OUFieldNoise(2e-4 * tau, 100)
PINK = qf.SpectralNoise.from_function(lambda f: 1e-7 / f, 1e-9, 1, convention="one-sided")


def row(name, process, c_ops, **options):
    arguments = H, [0, DURATION], [(NA, process), (NB, process)]
    options |= {"c_ops": c_ops, "subspace": [0, 1, 3, 4], "seeds": 1, "progress_bar": False}
    calls = [partial(solver, *arguments, **options) for solver in (qf.channelsolve, qf.gatesolve)]
    channel, gate = (call() for call in calls)
    ours, peer = side_by_side(*calls, repeats=3, warm=False)
    cells = name, f"{channel.method}, {channel.error:.0e}", ours, f"{gate.method}, {peer}"
    print("|", " | ".join(map(str, cells)), f"| {ours.median / peer.median:.2g} |", flush=True)


if __name__ == "__main__":
    print("| Case | Method, error | `channelsolve` | `gatesolve` | Ratio |\n|---|---|---|---|---|")
    for count in 1000, 20_000:
        row(f"OU noise, {count} paths", FIELD, [], method="sampled", ntraj=count)
    row("OU noise and T1, 1000 paths", FIELD, LOSSES, method="sampled")
    row("1/f noise, 1000 paths", PINK, [], method="sampled")
    row("OU noise, by default", FIELD, [])
    row("OU noise and T1, by default", FIELD, LOSSES)
    row("1/f noise and T1, by default", PINK, LOSSES)
