"""The pulses that `optimize_pulse` finds with its default effort, judged on new paths.

This runs fourteen searches, and takes some minutes.
"""

import os
import time

import numpy as np

import qfid_plugin as qf

from design_problems import blockade_cz, sampled_infidelities, x_gate
from timing import Timing

SEEDS = (1, 2, 3)
PROBLEMS = {
    "X gate, box, T = 6π": x_gate(),
    "X gate, disc, T up to 6π": x_gate(max_norm=1.0, durations=(0, 6 * np.pi)),
    "Blockade CZ, T = 7.62, no noise": blockade_cz(7.62),
    "Blockade CZ, T = 14, amplitude noise": blockade_cz(14, amplitude_noise=0.02),
}


def timed_design(problem, **options):
    """The design, its wall time, and its CPU time with that of the workers."""
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    design = qf.optimize_pulse(**problem, **options, progress_bar=False)
    return design, time.perf_counter() - wall, sum(os.times()[:4]) - cpu


def seed_table():
    print("| Problem | Mean 1 − F for each seed | Wall time | CPU time |\n|---|---|---|---|")
    for name, problem in PROBLEMS.items():
        designs, wall, cpu = zip(*(timed_design(problem, seeds=s) for s in SEEDS), strict=True)
        means = ", ".join(
            f"{sampled_infidelities(d, problem, 100_000).mean():.2e}" for d in designs
        )
        print(f"| {name} | {means} | {Timing.of(wall)} | {Timing.of(cpu)} |", flush=True)


def objective_table():
    print("| X gate at five times the noise | Mean 1 − F | 99% | 99.9% | Wall time | CPU time |")
    print("|---|---|---|---|---|---|")
    problem = x_gate(noise_scale=5)
    for objective in ("mean", "tail"):
        design, wall, cpu = timed_design(problem, objective=objective, seeds=1)
        shots = sampled_infidelities(design, problem, 200_000)
        figures = " | ".join(f"{x:.2e}" for x in (shots.mean(), *np.quantile(shots, [0.99, 0.999])))
        print(f'| `objective="{objective}"` | {figures} | {wall:.1f} s | {cpu:.1f} s |', flush=True)


if __name__ == "__main__":
    seed_table()
    print()
    objective_table()
