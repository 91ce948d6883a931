"""Explain the arguments that a call keeps from a QuTiP script, in place of a bare TypeError."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from typing import ParamSpec, TypeVar

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")

_OBSERVABLES = "For expectation values, use fidsolve(..., e_ops=) or ssesolve(..., e_ops=)."
_STATES = "For states, use ssesolve(..., store_states=True)."
_ANALYTIC = "It does not sample: leave that out, or use fidsolve."
_NOISE = "Give classical noise as noise_ops=[(S, process)], such as (S, WhiteNoise(gamma))."
_NO_MEASUREMENT = f"The noise here is classical, and nothing is measured. {_NOISE}"
_BY_TARGET = "Pass the state or gate to compare with as target=."

# What QuTiP and its scripts call the arguments that have another name here.
_RENAMED = {
    "rho0": "psi0",
    "state": "psi0",
    "state0": "psi0",
    "times": "tlist",
    "t": "tlist",
    "c_op_list": "c_ops",
    "seed": "seeds",
    "nsubsteps": "dt",
    "max_step": "dt",
    "solver": "scheme",
    "tol": "rtol",
    "atol": "rtol",
}
_ADVICE = {
    "e_ops": _OBSERVABLES,
    "store_states": _STATES,
    "store_final_state": _STATES,
    "sc_ops": _NO_MEASUREMENT,
    "m_ops": _NO_MEASUREMENT,
    "heterodyne": _NO_MEASUREMENT,
    "store_measurement": _NO_MEASUREMENT,
    "a_ops": f"{_NOISE} For a spectrum, the process is SpectralNoise.from_function(...).",
    "psi0": "For the fidelity of one state, use fidsolve.",
    "rho0": "For the fidelity of one state, use fidsolve.",
    "psi_target": _BY_TARGET,
    "target_tol": "Choose ntraj instead, and read the precision from result.stderr.",
    "timeout": "Choose ntraj instead. Results of several runs can be merged.",
    "order": "For step functions, pass qutip.QobjEvo(H, tlist=tlist, order=0) as H.",
}
# QuTiP's arguments that ask for nothing when they are None or empty.
_OPTIONAL = ("options", "e_ops", "sc_ops", "a_ops")
_PARALLEL = ("map", "map_func", "num_cpus", "parallel")
_SAMPLING = ("ntraj", "seed", "seeds", "executor", *_PARALLEL)
# What stands in for the entries of QuTiP's `options`, where the function has it.
_OPTIONS = {
    "rtol": "rtol= sets the accuracy",
    "dt": "dt= sets the time step",
    "executor": "executor= runs in parallel",
    "progress_bar": "progress_bar= shows progress",
    "store_states": "store_states= keeps the states",
    "breakpoints": "breakpoints= marks brief pulses, as max_step would",
}


def explains_keywords(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Decorate a public function, so that a call which misfits it says what to write instead.

    The signature is unchanged, so type checkers still reject such a call.
    """
    signature, name = inspect.signature(function), function.__name__
    known = signature.parameters
    positional = [key for key, p in known.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in known.values())

    @functools.wraps(function)
    def checked(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Result:
        for key in list(kwargs):
            if key in _OPTIONAL and key not in known and _is_empty(kwargs[key]):
                del kwargs[key]
            elif key not in known and not takes_any:
                raise TypeError(f"{name} has no argument {key}=. {_advice(key, known)}")
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            hint = f" {_NOISE} Give c_ops= by name." if "noise_ops" in known else ""
            raise TypeError(
                f"{name} takes ({', '.join(positional)}), and the rest by name: {error}.{hint}"
            ) from None
        return function(*args, **kwargs)

    return checked


def _is_empty(value: object) -> bool:
    return value is None or (isinstance(value, dict | list | tuple) and not value)


def _advice(key: str, known: Collection[str]) -> str:
    if _RENAMED.get(key) in known:
        return f"Use {_RENAMED[key]}=."
    if key in ("options", "nsteps", "atol", "rtol"):
        own = "; ".join(text for name, text in _OPTIONS.items() if name in known)
        return "Leave it out: the error is controlled without QuTiP's solver options." + (
            f" Here {own}." if own else ""
        )
    if key in _PARALLEL and "executor" in known:
        return "To run in parallel, pass executor=concurrent.futures.ProcessPoolExecutor()."
    if key in _SAMPLING and "rtol" in known and "ntraj" not in known:
        return _ANALYTIC
    if key in _ADVICE and "noise_ops" in known:
        return _ADVICE[key]
    if close := difflib.get_close_matches(key, list(known), n=1, cutoff=0.7):
        return f"Did you mean {close[0]}=?"
    return f"Its arguments are {', '.join(known)}."
