"""What an analysis returns: plain data, from which the table and the report are drawn."""

import copy
import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = 1


def jsonable(value: Any) -> Any:
    """Plain lists and numbers. What is not finite becomes None, and a complex array its real and imaginary parts."""
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        if np.iscomplexobj(value):
            return {"real": jsonable(value.real), "imag": jsonable(value.imag)}
        return value.tolist() if value.dtype.kind != "f" or np.isfinite(value).all() else jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def complex_array(parts: dict[str, Any]) -> np.ndarray:
    return np.array(parts["real"], float) + 1j * np.array(parts["imag"], float)


@dataclass(frozen=True, eq=False)
class Result:
    """``document`` is the JSON. ``arrays`` holds what is too bulky for it: the replicates and the raw histograms."""

    document: dict[str, Any] = field(repr=False)
    arrays: dict[str, np.ndarray] = field(repr=False)
    inputs: tuple[Path, ...] = field(default=(), repr=False)  # files that must not be written over

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self.document)

    def to_json(self) -> str:
        return json.dumps(self.document, allow_nan=False)

    @property
    def converged(self) -> bool:
        return bool(self.document["converged"])

    @property
    def warnings(self) -> list[str]:
        return list(self.document["warnings"])

    @property
    def states(self) -> dict[str, np.ndarray]:
        """The density matrix of each unknown state."""
        return {name: complex_array(parts) for name, parts in self.document["states"].items()}
