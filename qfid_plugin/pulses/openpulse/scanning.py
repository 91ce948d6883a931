"""Bound a program's size, and respell it so that the OpenPulse grammar reads all of it at once.

`openpulse.parse` reads each block alone, so its line numbers restart there. It also rejects what
oqpy writes by default (frames outside `cal`, sample lists in a call) and the specification's
`extern port`. Here a block's braces become marker statements, and every line stays where it was.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from ..._types import Array
from .errors import Refusal

MAX_TOKENS = 200_000
MAX_NESTING = 32
MAX_OPERATORS = 100

RESERVED = "__qfid_"
OPEN, CLOSE, END, LIST, ARRAY = (RESERVED + n for n in ("open", "close", "end", "list", "array"))

_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|//[^\n]*|/\*(?:.*?\*/|(.*))""", re.DOTALL)
_TOKEN = re.compile(r""""[^"\n]*"|'[^'\n]*'|\$?\w+|\S""")
_VERSION = re.compile(r"\s+3(?:\.[01])?\s*;")
_GRAMMAR = re.compile(r"""\s*(["'])openpulse\1\s*;""")
_HEADER = re.compile(r"[^{};]{0,1000}\{")
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SAMPLE = re.compile(rf"\s*+(?:-?{_NUMBER}\s*+[-+]\s*+{_NUMBER}im|-?{_NUMBER}(?:im)?)\s*+")
_NUMERIC = re.compile(r"[-+0-9.eEim,\s]*")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass
class Scanned:
    text: str = ""
    #: What stands before each block's brace, in order: "cal", or a defcal's whole signature.
    headers: list[str] = field(default_factory=list)
    #: Lists of plain numbers, which the parser would read a hundred times more slowly.
    arrays: dict[str, Array] = field(default_factory=dict)


def scan(text: str) -> Scanned:
    return _Scanner(_COMMENT.sub(_without_comment, text)).run()


def _without_comment(match: re.Match[str]) -> str:
    if match[2] is not None:
        line = match.string.count("\n", 0, match.start()) + 1
        raise Refusal("this comment is never closed", line)
    return match[1] or " " + "\n" * match[0].count("\n")


class _Scanner:
    def __init__(self, text: str) -> None:
        self.text, self.result = text, Scanned()
        self.position, self.line, self.tokens, self.operators = 0, 1, 0, 0
        self.recent = ["", "", ""]
        #: For each open bracket: its closer, what to write in the closer's place, and its line.
        self.brackets: list[tuple[str, str, int]] = []

    def run(self) -> Scanned:
        pieces = []
        while match := _TOKEN.search(self.text, self.position):
            pieces.append(gap := self.text[self.position : match.start()])
            self.line += gap.count("\n")
            self.position = match.end()
            self._count(match[0])
            pieces.append(self._respelled(match[0]))
            breaks = self.text.count("\n", match.end(), self.position)
            pieces.append("\n" * breaks)
            self.line += breaks
            self.recent = [*self.recent[1:], match[0]]
        if self.brackets:
            closer, _, line = self.brackets[-1]
            raise Refusal(f"a bracket opens here, and its {closer!r} is missing", line)
        self.result.text = "".join(pieces) + f" {END};"
        return self.result

    def _count(self, token: str) -> None:
        self.tokens += 1
        if self.tokens > MAX_TOKENS:
            raise Refusal(f"the program passes the limit of {MAX_TOKENS} tokens", self.line)
        self.operators = 0 if token in ",;" else self.operators + (token in "+-*/%!~&|^<>[")
        if self.operators > MAX_OPERATORS:
            raise Refusal(f"an expression passes the limit of {MAX_OPERATORS} operators", self.line)

    def _take(self, pattern: re.Pattern[str], otherwise: str) -> str:
        if not (match := pattern.match(self.text, self.position)):
            raise Refusal(otherwise, self.line)
        self.position = match.end()
        return match[0]

    def _respelled(self, token: str) -> str:
        if token == "OPENQASM":
            self._take(_VERSION, "the version must be 'OPENQASM 3;', 3.0 or 3.1")
            return ""
        if token == "defcalgrammar":
            self._take(_GRAMMAR, "the grammar must be 'defcalgrammar \"openpulse\";'")
            return ""
        if token == "extern" and (kind := _TOKEN.search(self.text, self.position)):
            if kind[0] == "frame":
                raise Refusal("an extern frame has no known frequency; use newframe", self.line)
            return "" if kind[0] == "port" else token
        if token in ("cal", "defcal"):
            header = token + self._take(_HEADER, f"{token} must be followed by a block")[:-1]
            self.tokens += len(_TOKEN.findall(header))
            self.result.headers.append(header.strip())
            self._open("}", f" {CLOSE};")
            return f"{OPEN}({len(self.result.headers) - 1});"
        if token in _CLOSERS:
            return self._opening(token)
        if token in _CLOSERS.values():
            if not self.brackets or self.brackets[-1][0] != token:
                raise Refusal(f"this {token!r} closes nothing", self.line)
            return self.brackets.pop()[1]
        if token in ("\ufffd", "\x00"):
            raise Refusal("this is not UTF-8 text; save the file as UTF-8", self.line)
        if token == "pragma":
            raise Refusal("a pragma is not supported", self.line)
        if token == "@":
            raise Refusal("gate modifiers and annotations are not supported", self.line)
        if token.startswith(RESERVED):
            raise Refusal(f"names that begin with {RESERVED} are reserved", self.line)
        if len(token) > 1000:
            raise Refusal("a name or number passes the limit of 1000 characters", self.line)
        return token

    def _opening(self, token: str) -> str:
        closer = _CLOSERS[token]
        argument = self.recent[-1] in ("(", ",") and self.brackets and self.brackets[-1][0] == ")"
        if token == "(" or not (argument or self.recent[::2] == ["waveform", "="]):
            self._open(closer, closer)
            return token
        numeric = _NUMERIC.match(self.text, self.position)
        if numeric and self.text.startswith(closer, numeric.end()):
            cells = numeric[0].rstrip().removesuffix(",").split(",")
            if all(map(_SAMPLE.fullmatch, cells)):
                name = f"{ARRAY}{len(self.result.arrays)}"
                plain = ("".join(cell.split()).replace("im", "j") for cell in cells)
                self.result.arrays[name] = np.fromiter(map(complex, plain), complex)
                self.position = numeric.end() + 1
                return f" {name} "
        self._open(closer, ")")
        return f" {LIST}("

    def _open(self, closer: str, written: str) -> None:
        self.brackets.append((closer, written, self.line))
        if len(self.brackets) > MAX_NESTING:
            raise Refusal(f"brackets nest past the limit of {MAX_NESTING}", self.line)
