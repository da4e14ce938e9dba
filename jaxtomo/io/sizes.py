"""Checks the sizes that a file declares. A small compressed file can declare any size."""

import math
from collections.abc import Sequence

from jaxtomo.errors import InputError
from jaxtomo.limits import MAX_ENTRIES, MAX_FILE_BYTES


def check_unpacked(size: int, file: str, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{file} holds {size // 10**6:,} MB, and the limit is {limit // 10**6:,} MB. "
            "Give histograms instead of single shots, or a file for each run."
        )


def check_shape(shape: Sequence[int], item_size: int, file: str) -> None:
    entries = math.prod(max(int(length), 1) for length in shape)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"{file} holds an array of shape {tuple(shape)}, and the limit is {MAX_ENTRIES:,} entries. "
            "Give a table with the header `photons,count`."
        )
    check_unpacked(entries * item_size, file)
