"""Whether a program follows the specification's rules or those of the Amazon Braket SDK."""

import re
from typing import Any

from ... import _checks
from .braket_shapes import BRAKET_SIGNATURES
from .parsing import called, kind, walk

_BRAKET_PRAGMA = re.compile(r"^[ \t]*#?pragma +braket\b", re.MULTILINE)
_GRAMMAR = re.compile(r"^[ \t]*(?:OPENQASM[ \d.]*; *)?defcalgrammar\b", re.MULTILINE)


class Dialect:
    """The SDK leaves the device's frames and ports undeclared, but so may anyone else.

    Args:
        undeclared: Whether the program uses a frame or a port that it does not declare.
        braket_frames: Whether some of them were given as the SDK's own objects.
    """

    def __init__(
        self, text: str, statements: list[Any], undeclared: bool, braket_frames: bool
    ) -> None:
        self.is_braket = undeclared and bool(
            braket_frames
            or _BRAKET_PRAGMA.search(text)
            or any(map(_only_braket_writes, walk(statements)))
            or not (_GRAMMAR.search(text) or _braket_never_writes(statements))
        )
        self.is_uncertain, self._has_warned = undeclared and not self.is_braket, False

    def note_difference(self, line: int, what: str) -> None:
        """Called where Braket's rules would give other pulses than the specification's."""
        if self.is_uncertain and not self._has_warned:
            self._has_warned = True
            _checks.warn(
                f"In line {line}, {what} follows the OpenPulse specification, which differs from "
                "Amazon Braket here. The program leaves frames or ports undeclared, as Braket "
                "does, but is not written as its SDK writes. Declare them with `extern` to confirm "
                "this reading, or pass Braket's Frame objects as frames for the other.",
                UserWarning,
            )


def _only_braket_writes(node: Any) -> bool:
    name = called(node)
    if name is not None and (name, len(node.arguments)) in BRAKET_SIGNATURES:
        # Braket's waveforms end in a flag, and others' of the same name in a number.
        return kind(node.arguments[-1]) == "BooleanLiteral"
    return name == "capture_v0"


def _braket_never_writes(statements: list[Any]) -> bool:
    """An `extern` of any kind, a port's declaration, or a pulse outside `cal` and `defcal`."""
    for node in walk(statements):
        is_bare = kind(node) == "ClassicalDeclaration" and node.init_expression is None
        if kind(node) == "ExternDeclaration" or (
            is_bare and kind(node.type) in ("PortType", "FrameType")
        ):
            return True
    outside = [statement for statement in statements if kind(statement) == "ExpressionStatement"]
    return any(called(statement.expression) == "play" for statement in outside)
