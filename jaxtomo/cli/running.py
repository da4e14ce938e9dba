"""What every command does around its work: check the folder, set JAX up, show progress, and deliver the result."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from jaxtomo.cli.cache import configure_jax
from jaxtomo.cli.progress import progress_bar
from jaxtomo.errors import InputError
from jaxtomo.report.text import printable
from jaxtomo.schedule import Progress

if TYPE_CHECKING:
    from jaxtomo.benchmark.comparison import Comparison
    from jaxtomo.cli.checking.findings import Findings
    from jaxtomo.results.result import Result
    from jaxtomo.studies.result import StudyResult

BAD_INPUT = 2
NOT_CONVERGED = 3


def tell(message: str) -> None:
    """One line on standard error."""
    print(printable(message), file=sys.stderr)


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to. Nothing is left behind."""
    import tempfile

    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists() or path.is_symlink())
        if not nearest.is_dir():
            raise InputError(f"--out {folder}: {nearest} is not a folder. Name a folder, new or existing.")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"--out {folder}: cannot write there ({error.strerror}). Choose a writable folder.") from None


@contextmanager
def working(out: Path | None = None, task: str = "compiling and fitting") -> Iterator[Progress]:
    """Surrounds a command's work, which imports what it needs inside. Yields ``progress(task, done, total)``."""
    if out is not None:
        check_folder(out)
    with progress_bar(task) as progress:
        configure_jax()
        yield progress


def show(result: "Result | StudyResult | Findings | Comparison", json: bool) -> None:
    for warning in result.warnings:
        tell(f"warning: {warning}")
    print(result.to_json() if json else result, flush=True)


def conclude(result: "Result | StudyResult", out: Path | None, **written: str) -> None:
    """Name the files in ``out``, and exit with status 3 if the result did not converge."""
    if out is not None:
        for label, name in (written | {"report": "report.html"}).items():
            tell(f"{label.title()}: {out / name}")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def run(work: Callable[[Progress], "Result"], json: bool = False, out: Path | None = None, **written: str) -> None:
    """The whole of a command whose work gives a ``Result``. ``written`` names what it saves beside the usual files."""
    with working(out) as progress:
        from jaxtomo.io.protection import reserving
        from jaxtomo.results.result import outputs

        with reserving([] if out is None else [*outputs(out), *(out / name for name in written.values())]):
            result = work(progress)
    try:
        if out is not None:
            result.save(out)
    finally:  # A full disk must not cost the answer, nor a closed pipe the files.
        show(result, json)
    conclude(result, out, **written)


def keywords(flags: dict[str, Any], *others: str) -> dict[str, Any]:
    """Of a command's ``locals()``, those that the library takes."""
    listed = {name: value for name, value in flags.items() if name not in ("file", "json", "out", "shared", *others)}
    return listed | flags.get("shared", {})
