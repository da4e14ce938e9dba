"""``jaxtomo init``."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

import jaxtomo
from jaxtomo.cli import flags
from jaxtomo.errors import InputError
from jaxtomo.report.text import printable

TEMPLATE = Path(jaxtomo.__file__).parent / "examples" / "template.toml"
_NAME = "experiment.toml"


def command(
    file: Annotated[
        Path, typer.Argument(metavar="[FILE]", help="The new file, ending in .toml, or the folder to put it in.")
    ] = Path(_NAME),
    out: Annotated[Path | None, flags.option("DIR", "Write it into this folder.")] = None,
) -> None:
    """Write a commented experiment file to start from.

    It runs as it stands, on simulated histograms. An existing file is never replaced.
    """
    from jaxtomo.io.atomic import write_atomically

    path = (out or Path()) / file
    if os.path.isdir(path) or not (path.suffix or os.path.lexists(path)):
        path /= _NAME
    if os.path.lexists(path):
        raise InputError(f"{path} exists already, and is left as it is. Give another name: jaxtomo init new.toml")
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: an experiment file is TOML. Give a name that ends in .toml, or a folder.")
    write_atomically(path, TEMPLATE.read_bytes())
    print(printable(f"Wrote {path}. Its histograms are simulated: put your own runs in their place."))
    print(printable(f"Then run: jaxtomo check {shlex.quote(str(path))}"))
