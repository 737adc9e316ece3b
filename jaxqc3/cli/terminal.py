"""What the commands show: tables on standard output, progress and warnings on standard error."""

import json
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any

_LOG_SECONDS = 2.0


def _printable(text: str, stream: Any) -> str:
    """`text` without control characters, in what the stream can encode."""
    text = "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if not encoding.lower().startswith("utf"):
        for symbol, name in {
            "χ": "chi",
            "²": "^2",
            "λ": "lambda",
            "σ": "sigma",
            "₂": "2",
            "δ": "delta",
            "Δ": "Delta ",
        }.items():
            text = text.replace(symbol, name)
    return text.encode(encoding, "replace").decode(encoding)


class Terminal:
    """The two output streams. Progress is one line rewritten on a terminal, else a sparse log."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._live = quiet, sys.stderr.isatty()
        self._shown, self._stage, self._last = 0, "", time.monotonic()
        self._warned: set[str] = set()

    def __enter__(self) -> "Terminal":
        return self

    def __exit__(self, *_: object) -> None:
        self._clear()

    def _clear(self) -> None:
        if self._shown:
            print("\r" + " " * self._shown + "\r", end="", file=sys.stderr, flush=True)
        self._shown = 0

    def progress(self, stage: str, done: int, total: int) -> None:
        """Report on a stage; `total` is 0 if it is not known."""
        if self._quiet or total == 1:
            return
        line = f"{stage}: {done}" + (f" of {total}" if total else "")
        if self._live:
            bar = f" [{'#' * (20 * done // total):20}]" if total else ""
            self._clear()
            print(line + bar, end="", file=sys.stderr, flush=True)
            self._shown = len(line + bar)
        elif stage != self._stage or done == total or time.monotonic() - self._last > _LOG_SECONDS:
            self.note(line)
            self._stage, self._last = stage, time.monotonic()

    def note(self, text: str) -> None:
        """A line on standard error."""
        self._clear()
        print(_printable(text, sys.stderr), file=sys.stderr, flush=True)

    def warning(self, message: str) -> None:
        """A warning, once."""
        if message not in self._warned:
            self._warned.add(message)
            self.note(f"warning: {message}")

    def error(self, message: str, status: int) -> int:
        """An error; returns `status`."""
        self.note(f"error: {message}")
        return status

    def say(self, text: str = "") -> None:
        """A line on standard output."""
        self._clear()
        print(_printable(text, sys.stdout), flush=True)

    def json(self, content: Any) -> None:
        """Strict JSON on standard output."""
        self._clear()
        print(json.dumps(content, allow_nan=False), flush=True)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 0) -> None:
        """Aligned columns, the first `left` of them to the left. No cell is ever cut or wrapped."""
        lines = [header, *rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        self.say(
            "\n".join(
                "  ".join(
                    f"{cell:{'<' if i < left else '>'}{widths[i]}}" for i, cell in enumerate(line)
                ).rstrip()
                for line in lines
            )
        )
