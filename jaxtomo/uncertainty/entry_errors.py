"""The standard deviation of every entry of the fitted matrices, over the bootstrap's first replicates."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxtomo import policy
from jaxtomo.batching.chunks import Arrays


@dataclass(eq=False)
class EntryErrors:
    """``forms`` turns the states of some fits into the matrices that are reported, each with a row a fit."""

    forms: Callable[[np.ndarray], Arrays]
    count: int = 0
    _sums: Arrays = field(default_factory=dict)  # the first replicate, and the sums of the others' powers about it

    def watch(self, states: np.ndarray, converged: np.ndarray) -> None:
        states = states[np.flatnonzero(converged)[: policy.ENTRY_ERROR_REPLICATES - self.count]]
        self.count += len(states)
        for name, matrices in self.forms(states).items() if len(states) else ():
            parts = np.stack([matrices.real, matrices.imag], 1)
            sums = self._sums.setdefault(name, np.stack([parts[0], 0 * parts[0], 0 * parts[0]]).astype(float))
            sums[1] += (parts - sums[0]).sum(0)
            sums[2] += ((parts - sums[0]) ** 2).sum(0)

    def of(self, name: str) -> np.ndarray | None:
        """Those of the real parts and of the imaginary parts, along a first axis. None without a bootstrap."""
        if self.count < 2 or name not in self._sums:
            return None
        _, first, second = self._sums[name]
        return np.sqrt(np.maximum(second - first**2 / self.count, 0) / (self.count - 1))
