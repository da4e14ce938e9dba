"""The fast way through a large table of photon counts, which holds whole numbers and nothing else."""

import re
from collections.abc import Iterator

import numpy as np

_BLOCK = 2**20  # characters
_LEADING_ZERO = re.compile("0(?<![0-9]0)[0-9]")
_ALL_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
_TOO_LONG = b"1" * 10  # for 32 bits


def blocks(text: str, position: int) -> Iterator[str]:
    """Whole lines from ``position`` on, without the last line end of each block."""
    while position < len(text):
        end = text.find("\n", position + _BLOCK)
        end = len(text) - text.endswith("\n") if end < 0 else end
        yield text[position:end]
        position = end + 1


def plain_columns(text: str, position: int, delimiter: str, width: int) -> list[np.ndarray] | None:
    """None unless every line from ``position`` on is ``width`` numbers whose spelling tells nothing more."""
    parts = []
    for block in blocks(text.rstrip("\n") if text.endswith("\n\n") else text, position):
        shapes = block.encode().translate(_ALL_ONES)
        if not shapes.startswith(b"1") or shapes.translate(None, f"1\n{delimiter}".encode()):
            return None
        if len(block) > 2 * _BLOCK or _TOO_LONG in shapes or _LEADING_ZERO.search(block):
            return None
        lines = block.split("\n")
        try:
            numbers = np.loadtxt(lines, np.int32, delimiter=delimiter, ndmin=2)
        except ValueError:
            return None
        if numbers.shape != (len(lines), width):
            return None
        parts.append(numbers.astype(np.min_scalar_type(numbers.max())))
    return [np.concatenate([part[:, column] for part in parts]) for column in range(width)] if parts else None
