"""The Hilbert space of an experiment."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Space:
    """``sites`` systems of ``levels`` levels each. Site 0 is the most significant digit of an index.

    With ``qubits`` true every site is a qubit on levels 0 and 1, and a third level is a leaked one.
    Otherwise there is one site, a qudit. If ``mode`` is true, its levels are photon numbers.

    ``bright`` is the level of a qubit that shines. An underlying outcome counts the ions in it, and the words
    "bright" and "dark" of the notation follow it. Kets, pulses and Pauli operators do not depend on it.
    """

    sites: int
    levels: int = 2
    qubits: bool = True
    mode: bool = False
    bright: int = 1

    @property
    def dark(self) -> int:
        return 1 - self.bright

    @property
    def dimension(self) -> int:
        return int(self.levels**self.sites)
