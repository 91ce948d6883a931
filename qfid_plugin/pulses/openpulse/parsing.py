"""The syntax tree of a program, with every fault of the parser turned into an error."""

import io
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr
from dataclasses import dataclass, field
from typing import Any

from ... import _checks
from ..._types import Array
from .errors import QasmError
from .scanning import CLOSE, END, OPEN, RESERVED, scan

_PRINTED = re.compile(r"^line (\d+):\d+ (.*)\n", re.MULTILINE)
_LOCATED = re.compile(r"L(\d+):C\d+: (.*)")
_ONE_AT_A_TIME = threading.Lock()


@dataclass
class Block:
    """A `cal` block, or a `defcal` or `gate` with the parser's node for its signature."""

    span: Any
    signature: Any
    body: list[Any] = field(default_factory=list)


def kind(node: Any) -> str:
    """Nodes are told apart by name, so that nothing else needs the parser to be installed."""
    return type(node).__name__


def called(node: Any) -> str | None:
    return node.name.name if kind(node) == "FunctionCall" else None


def walk(root: Any) -> Iterator[Any]:
    """Every node in a node or a list of them."""
    pending = [root]
    while pending:
        node = pending.pop()
        if isinstance(node, list | tuple):
            pending += node
        elif hasattr(node, "span"):
            yield node
            pending += vars(node).values()


def parse(text: str) -> tuple[list[Any], dict[str, Array]]:
    """The statements, and the sample lists that they refer to by name."""
    try:
        from openpulse.parser import parse_openpulse
    except ImportError as error:
        raise ImportError(
            f"Reading OpenPulse needs its parser. {_checks.install_advice('openpulse')}"
        ) from error

    scanned = scan(text)
    body = _parse_strictly(
        lambda: parse_openpulse(scanned.text, in_defcal=True, permissive=False)
    ).body
    if not body or _marker(body[-1]) != END:
        # The grammar stops without complaint at the first token that cannot begin a statement.
        raise QasmError(
            "syntax error: no statement begins like this", _line_after(scanned.text, body)
        )
    return _grouped(body[:-1], scanned.headers), scanned.arrays


def _parse_strictly(call: Callable[[], Any]) -> Any:
    """ANTLR drops a character that it does not know, and only prints that it did."""
    printed, failure, tree = io.StringIO(), None, None
    with _ONE_AT_A_TIME, redirect_stderr(printed):
        try:
            tree = call()
        except Exception as error:  # The parser raises half a dozen unrelated types.
            failure = error
    if unrelated := _PRINTED.sub("", printed.getvalue()):
        print(unrelated, end="", file=sys.stderr)
    for line, message in _PRINTED.findall(printed.getvalue()):
        if failure is None or message.startswith("token recognition"):
            character = message.removeprefix("token recognition error at: ")
            raise QasmError(f"syntax error at {ascii(character[:40])[1:-1]}", int(line))
    if failure is not None:
        raise _translated_error(failure)
    return tree


def _translated_error(error: Exception) -> QasmError:
    if isinstance(error, RecursionError):
        return QasmError("the program nests too deeply")
    if located := _LOCATED.match(str(error)):
        return QasmError(located[2], int(located[1]))
    for cause in getattr(error.__cause__, "args", ()):
        if token := getattr(cause, "offendingToken", None):
            hidden = token.text.startswith(RESERVED) or token.text in ("<EOF>", "||")
            place = "here" if hidden else f"at {token.text[:40]!r}"
            return QasmError(f"syntax error {place}, or a ';' is missing before it", token.line)
    return QasmError(f"the program cannot be parsed: {error!r}")


def _line_after(text: str, body: list[Any]) -> int:
    """The line of the first token after these statements."""
    line, column = (body[-1].span.end_line, body[-1].span.end_column + 1) if body else (1, 0)
    rest = text.split("\n", line - 1)[-1][column:]
    return line + rest.count("\n", 0, len(rest) - len(rest.lstrip()))


def _marker(statement: Any) -> str | None:
    if kind(statement) != "ExpressionStatement":
        return None
    return called(statement.expression) or getattr(statement.expression, "name", None)


def _grouped(statements: list[Any], headers: list[str]) -> list[Any]:
    """Put what stands between two markers into a Block."""
    outermost: list[Any] = []
    blocks: list[Block] = []
    for statement in statements:
        marker = _marker(statement)
        if marker == CLOSE:
            if not blocks:
                raise QasmError("a ';' is missing before this block", statement.span.start_line)
            blocks.pop()
            continue
        if marker == OPEN:
            header = headers[statement.expression.arguments[0].value]
            statement = Block(statement.span, _signature(header, statement.span.start_line))
        for name in ("block", "if_block", "else_block", "statements", "body"):
            if inner := getattr(statement, name, None):
                setattr(statement, name, _grouped(inner, headers))
        (blocks[-1].body if blocks else outermost).append(statement)
        if marker == OPEN:
            blocks.append(statement)
    if blocks:
        raise QasmError("put this block in braces of its own", blocks[-1].span.start_line)
    return outermost


def _signature(header: str, line: int) -> Any:
    import openqasm3

    if header == "cal":
        return None
    if header.startswith("cal"):
        raise QasmError("cal must be followed by a block", line)
    try:
        return _parse_strictly(lambda: openqasm3.parse(header + " {}")).statements[0]
    except QasmError as error:
        raise QasmError(error.reason, line + (error.line or 1) - 1) from None
