"""Recognises an input by its content and hands it to the reader of its format. A new format is a row of ``FORMATS``."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from jaxtomo.errors import InputError
from jaxtomo.io import count_tables, kwiat, qiskit
from jaxtomo.io.document import from_document
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.overrides import override
from jaxtomo.io.process_document import from_process_document, is_process
from jaxtomo.io.process_table import from_process_table
from jaxtomo.io.shot_table import from_shot_table
from jaxtomo.io.shots import detector_columns
from jaxtomo.io.table import Table, decode, read_table
from jaxtomo.io.tomographer import from_tomographer
from jaxtomo.models.experiment import Experiment

_TOML_RUN = re.compile(rb"^[ \t]*\[\[run\]\]", re.MULTILINE)
_HEAD = 65536


@dataclass(frozen=True, eq=False)
class Source:
    """A file's ``content``, or an object that was ``given`` in its place. Each view of it is parsed at most once."""

    name: str
    inputs: Inputs
    content: bytes = b""
    given: Any = None
    config: Path | None = None

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix.lower()

    @cached_property
    def head(self) -> str:
        wide = self.content.startswith((b"\xff\xfe", b"\xfe\xff"))
        return self.content[:_HEAD].decode("utf-16" if wide else "utf-8-sig", "replace")

    @cached_property
    def data(self) -> Any:
        """The JSON, or None if this is something else."""
        if self.given is not None or not (self.suffix == ".json" or self.head.lstrip().startswith(("{", "["))):
            return self.given
        try:
            return json.loads(decode(self.content, self.name))
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.name} is not valid JSON: {error}. Check the quotes and brackets there.") from None

    @cached_property
    def table(self) -> Table:
        return read_table(self.content, self.name)

    def has(self, *columns: str, without: tuple[str, ...] = ()) -> bool:
        """Whether this is a table of something other than photon counts, with these columns."""
        header = set(self.table.header or ())
        return header >= set(columns) and header.isdisjoint(without) and not detector_columns(self.table)

    @property
    def settings(self) -> kwiat.Settings:
        if self.config is None:
            return {}
        return kwiat.read_settings(self.inputs.read(str(self.config.absolute())), self.config.name)


class Format(NamedTuple):
    name: str
    matches: Callable[[Source], bool]
    read: Callable[[Source], Experiment]
    takes_config: bool = False


def _from_toml(source: Source) -> Experiment:
    try:
        mapping = tomllib.loads(decode(source.content, source.name))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{source.name} is not valid TOML: {error}. Check the quotes and brackets there.") from None
    read = from_process_document if is_process(mapping) else from_document
    return read(mapping, source.inputs.folder, source.name, source.inputs)


def _refuse(problem: str) -> Callable[[Source], Experiment]:
    def read(source: Source) -> Experiment:
        raise InputError(f"{source.name}: {problem}")

    return read


def _table(reader: Callable[[Table, Inputs], Experiment]) -> Callable[[Source], Experiment]:
    return lambda source: reader(source.table, source.inputs)


# The first row that matches is taken.
FORMATS = (
    Format("experiment file", lambda s: s.suffix == ".toml" or bool(_TOML_RUN.search(s.content[:_HEAD])), _from_toml),
    Format("Tomographer", lambda s: s.suffix == ".mat", lambda s: from_tomographer(s.name, s.inputs)),
    Format(
        "Kwiat text",
        lambda s: bool(kwiat.ASSIGNMENT.search(s.head)),
        lambda s: kwiat.from_kwiat_text(kwiat.read_settings(s.content, s.name) | s.settings, s.name, s.inputs),
        takes_config=True,
    ),
    Format(
        "Kwiat JSON",
        lambda s: isinstance(s.data, Mapping) and not {"n_qubits", "measurement_states"}.isdisjoint(s.data),
        lambda s: kwiat.from_kwiat_json(s.data, s.settings, s.name, s.inputs),
        takes_config=True,
    ),
    Format("Qiskit", lambda s: qiskit.is_qiskit(s.data), lambda s: qiskit.from_qiskit(s.data, s.name, s.inputs)),
    Format(
        "count dictionary",
        lambda s: qiskit.is_count_dictionary(s.data),
        lambda s: qiskit.from_count_dictionary(s.data, s.name, s.inputs),
    ),
    Format(
        "other JSON",
        lambda s: s.data is not None,
        _refuse(
            'this is not Qiskit\'s or the Kwiat lab\'s data. Give one of those, or counts like {"XZ": {"01": 212}}.'
        ),
    ),
    Format("process table", lambda s: "prepare" in (s.table.header or ()), _table(from_process_table)),
    Format("Gram table", lambda s: s.has("measurement"), _refuse("its measurements are unknown. Use `jaxtomo gram`.")),
    Format("Pauli table", lambda s: s.has("basis", "outcome"), _table(count_tables.from_pauli_table)),
    Format("projector table", lambda s: s.has("projector"), _table(count_tables.from_projector_table)),
    Format("homodyne table", lambda s: s.has("x"), _table(count_tables.from_homodyne_table)),
    Format(
        "probe table",
        lambda s: s.has("state", "outcome", without=("pulses",)),
        _table(count_tables.from_probe_table),
    ),
    Format("table of shots", lambda s: True, _table(from_shot_table)),
)


def open_source(path: Any, config: str | os.PathLike[str] | None = None) -> Source:
    extra = None if config is None else Path(config)
    if isinstance(path, str | os.PathLike):
        inputs = Inputs(Path(path).parent)
        return Source(Path(path).name, inputs, inputs.read(Path(path).name), config=extra)
    given = path.data() if callable(getattr(path, "data", None)) else path
    if not isinstance(given, Mapping | list):
        raise InputError(
            f"expected a path, Qiskit's ExperimentData or a dictionary of counts, not a {type(path).__name__}."
        )
    inputs = Inputs(Path())
    inputs.note(given)
    return Source("data", inputs, given=given, config=extra)


def load(
    path: Any,
    *,
    config: str | os.PathLike[str] | None = None,
    cutoff: int | str | None = None,
    efficiency: float | None = None,
    vacuum_variance: float | None = None,
    unbinned: bool | None = None,
) -> Experiment:
    """Read an experiment or scenario from a file, from Qiskit's ``ExperimentData``, or from a dictionary of counts.

    ``config`` is the separate configuration of a Kwiat-lab file. The other keywords are for a mode of light:
    ``cutoff`` is its highest photon number, or "auto" or "complete".
    """
    source = open_source(path, config)
    found = next(own for own in FORMATS if own.matches(source))
    if config is not None and not found.takes_config:
        raise InputError(f"{source.name} is not one of the Kwiat lab's files, so it takes no `config`. Leave it out.")
    experiment = found.read(source)
    return override(
        experiment, cutoff=cutoff, efficiency=efficiency, vacuum_variance=vacuum_variance, unbinned=unbinned
    )
