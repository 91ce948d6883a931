"""Errors that say what to write in `optimize_pulse`, where the solvers' advice would not work."""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

from ...problem.qutip.keywords import explains_keywords

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")

_TRACED_OUT = (
    "To judge a state on some tensor factors only, give psi0, and as target its projector times "
    "the identity on the others, such as ket.proj() & qutip.qeye(n). For a gate that leaves the "
    "others in a basis state, list the states that it acts on in subspace."
)
_JUDGED_AGAIN = (
    "The result is sampled on ntraj paths. For another method or step, pass design.H, design.times "
    "and design.noise_ops to gatesolve or fidsolve."
)
_KEYWORDS = {
    "H": "Use drift= for its constant part, and controls= for the operators that are driven.",
    **dict.fromkeys(("keep", "rest"), _TRACED_OUT),
    **dict.fromkeys(("method", "engine", "scheme", "dt", "target_stderr"), _JUDGED_AGAIN),
    **dict.fromkeys(("args", "breakpoints", "order"), "Leave it out: the operators are constant."),
    **dict.fromkeys(("timeout", "max_wall_time"), "Use time_limit=, in seconds."),
}
# What the solvers say of a target, and what holds here instead.
_TARGET_ADVICE = {
    r", or trace the mixed factors out with keep\.": f". {_TRACED_OUT}",
    r"For the fidelity of a gate, use gatesolve\.": "To design a gate, leave out psi0.",
    r"^(target must be (a )?unitary(?!.*'super').*)": r"\1. For a state or a projector, give psi0.",
}


def explains_design_keywords(
    function: Callable[_Parameters, _Result],
) -> Callable[_Parameters, _Result]:
    """`explains_keywords`, and advice for the solvers' arguments that pulse design lacks."""
    explained = explains_keywords(function)

    @functools.wraps(function)
    def checked(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Result:
        for key in kwargs:
            if key in _KEYWORDS:
                raise TypeError(f"{function.__name__} has no argument {key}=. {_KEYWORDS[key]}")
        return explained(*args, **kwargs)

    return checked


@contextmanager
def advising_on_target() -> Iterator[None]:
    """Reword the errors that the solvers' readers raise for `target`."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if str(error).startswith("target"):
            for pattern, advice in _TARGET_ADVICE.items():
                error.args = (re.sub(pattern, advice, str(error)),)
        raise
