"""Tell apart the forms in which QuTiP takes an operator: a matrix, a term or a list of them."""

from typing import Any

import qutip


def is_matrix(item: Any) -> bool:
    if callable(item):
        return isinstance(item, qutip.Qobj)
    return len(getattr(item, "shape", ())) == 2


def is_term(item: Any) -> bool:
    """Whether `item` is `[operator, coefficient]`."""
    if not (isinstance(item, list | tuple) and len(item) == 2 and is_matrix(item[0])):
        return False
    return not (is_matrix(item[1]) or isinstance(item[1], qutip.QobjEvo) or is_term(item[1]))


def is_term_list(given: Any) -> bool:
    if not isinstance(given, list | tuple) or is_term(given):
        return False
    return any(is_matrix(item) or is_term(item) or callable(item) for item in given)
