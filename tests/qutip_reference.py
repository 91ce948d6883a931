"""What QuTiP makes of a generated script. Nothing here imports the package."""

import numpy as np
import qutip

TIGHT = {"method": "vern9", "rtol": 1e-11, "atol": 1e-13, "nsteps": 10**6, "max_step": 0.25}
FIELDS, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def evolve(script, hamiltonian, losses, state):
    """The states at the script's times, restarting at each of its pulses' cuts."""
    times = script.times
    cuts = [t for _, pulse in script.terms if pulse for t in pulse.cuts]
    cuts = np.union1d(times, np.clip(cuts, times[0], times[-1]))
    states = [state]
    for start, stop in zip(cuts, cuts[1:], strict=False):
        width = stop - start
        if width > 1e-13 * script.duration:
            H = _stretch(hamiltonian, start, width, width)
            if losses or not state.isket:
                c_ops = [_stretch(terms, start, width, np.sqrt(width)) for terms in losses]
                state = qutip.mesolve(H, state, [0, 1], c_ops=c_ops, options=TIGHT).final_state
            else:
                options = TIGHT | {"normalize_output": False}
                state = qutip.sesolve(H, state, [0, 1], options=options).final_state
        if stop in times:
            states.append(state)
    return states


def _stretch(terms, start, width, factor):
    """In a time from 0 to 1. The solver's last step must not see beyond the end."""
    margin = min(16 * np.spacing(abs(start) + width), width / 4)

    def inside(pulse):
        # In units of the peak, since QuTiP drops matrix elements below 1e-14.
        return lambda s: (
            pulse.value(start + min(max(s * width, margin), width - margin)) / pulse.peak
        )

    listed = [factor * m if p is None else [factor * p.peak * m, inside(p)] for m, p in terms]
    return qutip.QobjEvo(listed, compress=False)


def _beside(terms, other):
    return [(qutip.tensor(matrix, other), pulse) for matrix, pulse in terms]


def noiseless(script):
    """The propagator at each time."""
    one = qutip.qeye(script.state.dims[0])
    flat = qutip.Qobj(one.full().reshape(-1, 1), dims=[one.dims[0] * 2, [1]])
    states = evolve(script, _beside(script.hamiltonian, one), [], flat)
    return [qutip.Qobj(state.full().reshape(one.shape), dims=one.dims) for state in states]


def white(script, gamma, state):
    """The mean density matrices under white noise. `state` may have an idle second factor."""
    noise = [(gamma * matrix, pulse) for matrix, pulse in script.noise]
    return [rho.full() for rho in _mixed(script, [], [noise] * (gamma > 0), state)]


def quasistatic(script, sigma, state):
    """The density matrices at each time for each of `FIELDS`, whose weights are `WEIGHTS`."""
    by_field = [
        _mixed(script, [(sigma * x * matrix, pulse) for matrix, pulse in script.noise], [], state)
        for x in FIELDS
    ]
    return np.array([[rho.full() for rho in run] for run in by_field])


def _mixed(script, shift, extra_losses, state):
    hamiltonian, losses = script.hamiltonian + shift, [[term] for term in script.losses]
    losses += extra_losses
    if state.shape[0] > script.state.shape[0]:
        idle = qutip.qeye(script.state.dims[0])
        hamiltonian, losses = _beside(hamiltonian, idle), [_beside(c, idle) for c in losses]
    states = evolve(script, hamiltonian, losses, state)
    return [rho.proj() if rho.isket else rho for rho in states]
