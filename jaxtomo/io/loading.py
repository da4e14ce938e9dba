"""Opens an input file and hands it to the reader of its format."""

import os
import re
import tomllib
from pathlib import Path

from jaxtomo.errors import InputError
from jaxtomo.io.document import from_document
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.shot_table import from_shot_table
from jaxtomo.io.table import decode, read_table
from jaxtomo.models.experiment import Experiment

_TOML_RUN = re.compile(rb"^[ \t]*\[\[run\]\]", re.MULTILINE)


def load(path: str | os.PathLike[str]) -> Experiment:
    """Read an experiment or scenario from a TOML file, or an experiment from one table of shots."""
    path = Path(path)
    inputs = Inputs(path.parent)
    content = inputs.read(path.name)
    if path.suffix.lower() != ".toml" and not _TOML_RUN.search(content[:65536]):
        return from_shot_table(read_table(content, path.name), inputs)
    try:
        mapping = tomllib.loads(decode(content, path.name))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML: {error}. Check the quotes and brackets there.") from None
    return from_document(mapping, path.parent, path.name, inputs)
