"""Pulse design against qopt: the time of a cost with its gradient, and the pulses that both find.

qopt is an optional reference (pip install qopt). Without it, only this package is measured.
"""

import time
import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
import qutip

import qfid_plugin as qf
from qfid_plugin.control.arguments.design_arguments import read_physics
from qfid_plugin.control.model.limits import Limits, resampled
from qfid_plugin.control.search.design_problem import DesignProblem

from design_problems import X, Y, Z, x_gate
from timing import Timing, side_by_side

SEGMENTS = (48, 192, 768, 3072)
PROBLEM = x_gate()
DETUNING, AMPLITUDE = (process for _, process in PROBLEM["noise_ops"])
DURATION = PROBLEM["tlist"][-1]
CALLS, QOPT_SEGMENTS, QOPT_SECONDS = 10, 192, 12


def own_cost(segments):
    """The function that the search minimises: amplitudes to the cost and its gradient."""
    given = x_gate(segments=segments)
    unset = {"psi0": None, "subspace": None, "c_ops": (), "up_to": None}
    physics = read_physics(
        None, given["controls"], given["tlist"], given["noise_ops"], target=X, **unset
    )
    limits, duration = Limits(-np.ones(2), np.ones(2)), physics.times[-1]
    parts = physics.searched, physics.processes, physics.measure, None, limits, physics.times
    cost, _, noise = DesignProblem(*parts, (duration, duration)).landscape(duration)
    return partial(cost.weak, noise=noise)


def qopt_simulator(segments):
    """The same problem for qopt, in the cheapest form that has an exact gradient.

    The detuning goes through its filter function. Filter functions cannot take one source on two
    controls, so the amplitude noise is two copies of the system, with the amplitude off by ±σ.
    """
    import qopt

    def solver(gain):
        return qopt.SchroedingerSolver(
            h_drift=[qopt.DenseOperator(np.zeros((2, 2)))],
            h_ctrl=[qopt.DenseOperator(gain * operator.full() / 2) for operator in (X, Y)],
            tau=np.full(segments, DURATION / segments),
            filter_function_h_n=[[Z.full() / 2, np.ones(segments), "detuning"]],
        )

    def spectrum(omega):
        # Each copy counts a whole infidelity, and only the frequencies ω ≥ 0 are listed.
        return 4 * DETUNING.spectrum(omega, convention="two-sided-angular")

    nominal, *copies = (solver(1 + sign * AMPLITUDE.sigma) for sign in (0, 1, -1))
    omega = np.r_[0, np.geomspace(1e-3, 10, 99)]
    costs = [qopt.OperationInfidelity(copy, qopt.DenseOperator(X.full())) for copy in copies]
    costs.append(qopt.OperatorFilterFunctionInfidelity(nominal, spectrum, omega))
    return qopt.Simulator([nominal, *copies], costs)


def qopt_cost(simulator, amplitudes):
    return simulator.wrapped_cost_functions(amplitudes), simulator.wrapped_jac_function(amplitudes)


def qopt_pulse(start):
    import qopt

    ending = qopt.optimize.default_termination_conditions | {
        "max_wall_time": QOPT_SECONDS,
        "min_cost_gain": 1e-10,
    }
    optimizer = qopt.ScalarMinimizingOptimizer(
        qopt_simulator(len(start)), ending, bounds=[(-1, 1)] * start.size
    )
    return optimizer.run_optimization(start).final_parameters


def own_pulse():
    return qf.optimize_pulse(**PROBLEM, seeds=1, progress_bar=False).amplitudes


def knill_pulse():
    phases = np.radians([60, 30, 120, 30, 60])
    quadratures = 5 * np.pi / DURATION * np.column_stack([np.cos(phases), np.sin(phases)])
    return resampled(quadratures, np.linspace(0, DURATION, 6), PROBLEM["tlist"])


def sampled_infidelity(amplitudes):
    """The mean and the 99th percentile, on the same paths for every pulse."""
    rows = np.vstack([amplitudes, amplitudes[-1]]).T
    H = qutip.QobjEvo([[X / 2, rows[0]], [Y / 2, rows[1]]], tlist=PROBLEM["tlist"], order=0)
    noise = [(Z / 2, DETUNING), (H, AMPLITUDE)]
    options = {"method": "sampled", "ntraj": 40_000, "seeds": 2024, "progress_bar": False}
    result = qf.gatesolve(H, [0, DURATION], noise, target=X, **options)
    return result.infidelity[-1], 1 - result.quantile(0.01)[-1]


def cost_table(has_qopt):
    print(
        "| Segments | Cost and gradient | For each segment | qopt | Ratio |\n|---|---|---|---|---|"
    )
    for segments in SEGMENTS:
        amplitudes = np.random.default_rng(0).uniform(-1, 1, (segments, 2))
        own = partial(own_cost(segments), amplitudes)
        peers = []
        if has_qopt and segments <= QOPT_SEGMENTS:
            peers.append(partial(qopt_cost, qopt_simulator(segments), amplitudes))
        # A search calls the cost many times in a row, so it is timed that way.
        repeated, *others = side_by_side(lambda f=own: [f() for _ in range(CALLS)], *peers)
        mine = Timing(*(seconds / CALLS for seconds in repeated))
        peer = f"{others[0]} | {others[0].median / mine.median:.0f}×" if others else "not run | "
        print(f"| {segments} | {mine} | {1e6 * mine.median / segments:.2g} µs | {peer} |")


def pulse_table(has_qopt):
    searches = {"`optimize_pulse`, all cores": own_pulse}
    if has_qopt:
        start = np.random.default_rng(1).uniform(-1, 1, (48, 2))
        searches["qopt from a random start, one core"] = partial(qopt_pulse, start)
        searches["qopt from Knill's pulse, one core"] = partial(qopt_pulse, knill_pulse())
    print("| X gate of 48 segments | Time of one run | Mean 1 − F | 99% |\n|---|---|---|---|")
    for name, search in searches.items():
        started = time.perf_counter()
        amplitudes = search()
        seconds = time.perf_counter() - started
        mean, high = sampled_infidelity(amplitudes)
        print(f"| {name} | {seconds:.1f} s | {mean:.2e} | {high:.2e} |")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="qopt|filter_functions")
    cost_table(find_spec("qopt") is not None)
    print()
    pulse_table(find_spec("qopt") is not None)
