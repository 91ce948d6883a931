"""Bound a program's size, and respell it so that the OpenPulse grammar reads all of it at once.

`openpulse.parse` reads each block alone, so its line numbers restart there. It also rejects what
oqpy writes by default (frames outside `cal`, sample lists in a call) and the specification's
`extern port`. Here a block's braces become marker statements, and every line stays where it was.
Measurements become calls, since the grammar has none at the top of a block, and so do assignments,
on which openpulse 1.0.1 fails beside openqasm3 1.0.2.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from ... import _checks
from ..._types import Array
from .errors import QasmError

MAX_TOKENS = 200_000
MAX_LINES = 1_000_000
MAX_NESTING = 32
MAX_OPERATORS = 100

RESERVED = "__qfid_"
OPEN, CLOSE, END, LIST, ARRAY = (RESERVED + n for n in ("open", "close", "end", "list", "array"))
#: `x += 1;` becomes `x || ASSIGN(1, 1);`, where the first argument is a place in ASSIGNMENTS.
ASSIGN, MEASURE = RESERVED + "assign", RESERVED + "measure"
#: In a defcal's signature, where the parser knows no units, `20ns` becomes `(20 * TIME_UNITns)`.
TIME_UNIT = RESERVED + "unit_"
ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=", "%=", "**=", "&=", "|=", "^=", "~=", "<<=", ">>=")

_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|//[^\n]*|/\*(?:.*?\*/|(.*))""", re.DOTALL)
_TOKEN = re.compile(r""""[^"\n]*"|'[^'\n]*'|\$?\w+|(?:\*\*|<<|>>|[-+*/%&|^~=!<>])=|\S""")
_VERSION = re.compile(r"\s+3(?:\.[01])?\s*;")
_GRAMMAR = re.compile(r"""\s*(["'])openpulse\1\s*;""")
_HEADER = re.compile(r"[^{};]{0,1000}\{")
_OPERAND = r"\$?\w{1,99}(?: ?\[[\w +*%:,{}-]{1,99}\])?"
_MEASURED = re.compile(rf"\s*({_OPERAND})(?:\s*->\s*({_OPERAND}))?")
_REGISTER = re.compile(r"\s+(\w{1,99}) ?(\[\w{1,99}\])?")
# These ask Braket not to compile the gates, and say what to report of the final state.
_HARMLESS_PRAGMA = re.compile(r"^[ \t]*#?pragma +braket +(?:verbatim|result)\b.*", re.MULTILINE)
_ANNOTATION = re.compile(r"^[ \t]*(@[^\W\d][\w.]*).*", re.MULTILINE)
_DECLARES = re.compile(
    r"bit|u?int|float|angle|bool|complex|duration|stretch|waveform|frame|port|let"
)
_REFUSED = {
    "\ufffd": "this is not UTF-8 text; save the file as UTF-8",
    "\x00": "this is not UTF-8 text; save the file as UTF-8",
    "@": "gate modifiers are not supported",
    "pragma": "this pragma is not supported. Remove it if it does not change the pulses",
    **{word: f"{word} is not supported" for word in ("durationof", "switch", "nop")},
}
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SAMPLE = re.compile(rf"\s*+(?:-?{_NUMBER}\s*+[-+]\s*+{_NUMBER}im|-?{_NUMBER}(?:im)?)\s*+")
_DURATION = re.compile(rf"(?<![\w.$])({_NUMBER}) *(dt|[nuµm]?s)\b")
_NUMERIC = re.compile(r"[-+0-9.eEim,\s]*")
# After these tokens a statement may begin. The keywords have taken their own operands.
_COMPLETE = ("", ";", "{", "}", "cal", "defcal", "gate", "OPENQASM", "defcalgrammar")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass
class Scanned:
    text: str = ""
    #: What stands before each block's brace, in order: "cal", or a definition's whole signature.
    headers: list[str] = field(default_factory=list)
    #: Lists of plain numbers, which the parser would read a hundred times more slowly.
    arrays: dict[str, Array] = field(default_factory=dict)


def scan(text: str) -> Scanned:
    text = _HARMLESS_PRAGMA.sub("", _COMMENT.sub(_without_comment, text))
    if annotation := _ANNOTATION.search(text):
        line = text.count("\n", 0, annotation.start()) + 1
        _checks.warn(
            f"Annotations, such as {annotation[1][:40]} in line {line}, are for a vendor's "
            "compiler and have no effect here.",
            UserWarning,
        )
    return _Scanner(_ANNOTATION.sub("", text)).run()


def _without_comment(match: re.Match[str]) -> str:
    if match[2] is not None:
        line = match.string.count("\n", 0, match.start()) + 1
        raise QasmError("this comment is never closed", line)
    return match[1] or " " + "\n" * match[0].count("\n")


class _Scanner:
    def __init__(self, text: str) -> None:
        self.text, self.result = text, Scanned()
        self.position, self.line, self.tokens, self.operators = 0, 1, 0, 0
        self.recent = ["", "", ""]
        self.previous_line, self.branches = 1, 0
        self.assigning = self.after_range = False
        #: For each open bracket: its closer, what to write in the closer's place, and its line.
        self.brackets: list[tuple[str, str, int]] = []

    def run(self) -> Scanned:
        pieces = []
        while match := _TOKEN.search(self.text, self.position):
            gap = self.text[self.position : match.start()]
            pieces.append("\n" * gap.count("\n") or (gap and " "))
            self.line += gap.count("\n")
            self.position = match.end()
            self._count(match[0])
            pieces.append(self._respelled(match[0]))
            breaks = self.text.count("\n", match.end(), self.position)
            pieces.append("\n" * breaks)
            self.line += breaks
            self.recent = [*self.recent[1:], match[0]]
            self.previous_line = self.line
        if self.brackets:
            closer, _, line = self.brackets[-1]
            raise QasmError(f"a bracket opens here, and its {closer!r} is missing", line)
        self._require_semicolon()
        self.result.text = "".join(pieces) + f" {END};"
        return self.result

    def _count(self, token: str) -> None:
        self.tokens += 1
        if self.tokens > MAX_TOKENS:
            raise QasmError(f"the program passes the limit of {MAX_TOKENS} tokens", self.line)
        if self.line > MAX_LINES:
            raise QasmError(f"the program passes the limit of {MAX_LINES} lines", self.line)
        if self.recent[-1] in (";", "}") and token != "else":
            self.branches = 0
        self.branches += token in ("if", "for", "while")
        if self.branches > MAX_NESTING:
            raise QasmError(f"branches and loops nest past the limit of {MAX_NESTING}", self.line)
        self.operators = 0 if token in ",;" else self.operators + (token[0] in "+-*/%!~&|^<>=[")
        if self.operators > MAX_OPERATORS:
            raise QasmError(
                f"an expression passes the limit of {MAX_OPERATORS} operators", self.line
            )

    def _take(self, pattern: re.Pattern[str], otherwise: str) -> re.Match[str]:
        if not (match := pattern.match(self.text, self.position)):
            raise QasmError(otherwise, self.line)
        self.position = match.end()
        return match

    def _require_semicolon(self) -> None:
        if self.recent[-1] not in _COMPLETE:
            raise QasmError("syntax error: a ';' is missing", self.previous_line)

    def _respelled(self, token: str) -> str:
        if token == ";" and self.assigning:
            self.assigning = False
            return ");"
        if token in ASSIGNMENTS and not self._declaring():
            self.assigning = True
            return f" || {ASSIGN}({ASSIGNMENTS.index(token)}, "
        if token == "measure":
            qubit, target = self._take(_MEASURED, "measure needs a qubit, such as $0").groups()
            call = f"{MEASURE}({qubit})"
            return f"{target} || {ASSIGN}(0, {call})" if target else call
        if token in ("qreg", "creg"):
            name, size = self._take(_REGISTER, f"{token} needs a name and a size").groups()
            return f"{'qubit' if token == 'qreg' else 'bit'}{size or ''} {name}"
        if token == "OPENQASM":
            self._take(_VERSION, "the version must be 'OPENQASM 3;', 3.0 or 3.1")
            return ""
        if token == "defcalgrammar":
            self._take(_GRAMMAR, "the grammar must be 'defcalgrammar \"openpulse\";'")
            return ""
        if token == "extern" and (kind := _TOKEN.search(self.text, self.position)):
            return "" if kind[0] in ("port", "frame") else token
        if token in ("cal", "defcal", "gate"):
            if self.recent[-1] not in (")", "]", "else"):
                self._require_semicolon()
            header = token + self._take(_HEADER, f"{token} must be followed by a block")[0][:-1]
            self.tokens += len(_TOKEN.findall(header))
            header = _DURATION.sub(
                lambda match: f"({match[1]} * {TIME_UNIT}{match[2].replace('µ', 'u')})", header
            )
            self.result.headers.append(header.strip())
            self._open("}", f" {CLOSE};")
            return f"{OPEN}({len(self.result.headers) - 1});"
        if token in _CLOSERS:
            return self._opening(token)
        if token in _CLOSERS.values():
            if not self.brackets or self.brackets[-1][0] != token:
                raise QasmError(f"this {token!r} closes nothing", self.line)
            if CLOSE in self.brackets[-1][1]:
                self._require_semicolon()
            return self.brackets.pop()[1]
        if token in _REFUSED:
            raise QasmError(_REFUSED[token], self.line)
        if token.startswith(RESERVED):
            raise QasmError(f"names that begin with {RESERVED} are reserved", self.line)
        if len(token) > 1000:
            raise QasmError("a name or number passes the limit of 1000 characters", self.line)
        return token

    def _declaring(self) -> bool:
        """Whether a type and a name came last, as in `int n` and `int[8] n`."""
        before, name = self.recent[1:]
        sized = before == "]" and not self.after_range
        return name != "]" and (sized or bool(_DECLARES.fullmatch(before)))

    def _opening(self, token: str) -> str:
        closer = _CLOSERS[token]
        if token == "[" and not (self.brackets and self.brackets[-1][0] == "]"):
            self.after_range = self.recent[-1] == "in"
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
            raise QasmError(f"brackets nest past the limit of {MAX_NESTING}", self.line)
