"""The lines of a text file in any usual encoding, kept as bytes and decoded a block at a time."""

import codecs
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator

import numpy as np

from .containers import LOAD_IT_YOURSELF

_BLOCK_BYTES = 2**17
_LONGEST_LINE = 2**20
# Runs of digits longer than this are alike to every rule about numbers and dates.
_DIGITS_IN_SHAPE = 5
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\ufeff": "", "\u200b": "", "\u2019": "'"}
_LOOKALIKES |= {"\u00a0": " ", "\u202f": " ", "\u2009": " "}
_LOOKALIKES |= {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
_TO_ASCII = str.maketrans(_LOOKALIKES)


class TextLines:
    """A file's lines, by index from 0. A list of them would take up to 30 times its size."""

    def __init__(self, data: bytes) -> None:
        data = _without_wide_characters(data).rstrip(b"\x1a\x00")
        if len(re.findall(rb"[\x00-\x08\x0e-\x19]", data[:4096])) > 8:
            raise ValueError(f"it is not a text file. {LOAD_IT_YOURSELF}")
        for ending in (b"\r\r\n", b"\r\n", b"\r") if b"\r" in data else ():
            data = data.replace(ending, b"\n")
        self._data = data
        #: Where each block begins, in bytes and in lines. The last entries mark the end.
        self._offsets, self._starts = [0], [0]
        while (offset := self._offsets[-1]) <= len(data):
            end = data.find(b"\n", offset + _BLOCK_BYTES)
            end = len(data) if end < 0 else end
            self._starts.append(self._starts[-1] + data.count(b"\n", offset, end) + 1)
            self._offsets.append(end + 1)
            if end - offset > _BLOCK_BYTES + _LONGEST_LINE:
                raise ValueError(
                    f"line {self._starts[-1]} is longer than {_LONGEST_LINE} characters, but each "
                    f"sample needs a line of its own. {LOAD_IT_YOURSELF}"
                )

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> str:
        return next(self.blocks(index, index + 1))[1]

    def blocks(self, start: int, stop: int, backwards: bool = False) -> Iterator[tuple[int, str]]:
        """The lines from `start` up to `stop` in pieces, each with the index of its first line."""
        if start >= stop:
            return
        numbers = range(bisect_right(self._starts, start) - 1, bisect_right(self._starts, stop - 1))
        for number in reversed(numbers) if backwards else numbers:
            first, end = self._starts[number : number + 2]
            text = _decode(self._data[self._offsets[number] : self._offsets[number + 1] - 1])
            if first < start or end > stop:
                text = "\n".join(text.split("\n")[max(start - first, 0) : stop - first])
            yield max(first, start), text

    def where(
        self, test: Callable[[str], bool], start: int, stop: int, backwards: bool = False
    ) -> Iterator[tuple[int, str]]:
        """The indices and lines that pass a test, which is put to one line of each shape."""
        for first, text in self.blocks(start, stop, backwards):
            lines, shapes = text.split("\n"), line_shapes(text)
            verdicts: dict[bytes, bool] = {}
            for index in reversed(range(len(lines))) if backwards else range(len(lines)):
                if shapes[index] not in verdicts:
                    verdicts[shapes[index]] = test(lines[index])
                if verdicts[shapes[index]]:
                    yield first + index, lines[index]


def line_shapes(text: str) -> list[bytes]:
    """Each line with its digits replaced by 1, apart from leading zeros, and long runs cut short.

    A million rows have few shapes, and the shape settles how a line is split and whether its cells
    are numbers. So Python checks one line of each shape, and NumPy converts the rest.
    """
    codes = np.frombuffer(text.encode(), np.uint8).copy()
    digit = (codes >= ord("0")) & (codes <= ord("9"))
    padded = np.r_[np.zeros(_DIGITS_IN_SHAPE, bool), digit]
    before = [padded[shift : shift + len(codes)] for shift in range(_DIGITS_IN_SHAPE)]
    np.putmask(codes, digit & (before[-1] | (codes != ord("0"))), ord("1"))
    return codes[~np.logical_and.reduce([digit, *before])].tobytes().split(b"\n")


def _without_wide_characters(data: bytes) -> bytes:
    """UTF-16 and UTF-32 become UTF-8."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if encoding is None and max(even, odd) > 0.4 * len(data[:4096]) > 4 * min(even, odd):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data if encoding is None else data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        raise ValueError(f"it starts as {encoding}, but byte {error.start} is not") from None


def _decode(block: bytes) -> str:
    try:
        text = block.decode("utf-8")
    except UnicodeDecodeError:
        text = "\n".join(map(_decode_line, block.split(b"\n")))
    return text if text.isascii() else text.translate(_TO_ASCII)


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every code page, and a garbled unit is not recognised.
        return line.decode("cp1252", errors="replace")
