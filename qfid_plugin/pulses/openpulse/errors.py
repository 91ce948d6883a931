"""The errors that carry a line of the program."""


class QasmError(Exception):
    """A program that cannot be read. If `line` is missing, the running statement supplies it."""

    def __init__(self, reason: str, line: int | None = None) -> None:
        super().__init__(reason)
        self.reason, self.line = reason, line
        #: The line of the outermost gate call that led here.
        self.caller: int | None = None

    def __str__(self) -> str:
        called = f" (called from line {self.caller})" if self.caller else ""
        return f"line {self.line}{called}: {self.reason}" if self.line else self.reason


class WrongArguments(QasmError):
    """A value of the wrong type, or the wrong number of them."""
