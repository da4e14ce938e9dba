"""Finds the commands, and turns the way in which one ends into a message and an exit status."""

import os
import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

from jaxtomo import __version__
from jaxtomo.cli import commands
from jaxtomo.cli.running import BAD_INPUT, tell
from jaxtomo.errors import InputError

_BROKEN_PIPE = 141


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxtomo {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Quantum tomography with error bars that hold. To see it work, run: jaxtomo example

    Exit status: 0 done, 2 the input is wrong, 3 no certified answer.
    """


def application() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name.replace("_", "-"))(import_module(f"{commands.__name__}.{module.name}").command)
    return app


def _out_of_memory(error: Exception) -> int:
    cause = f": {error}" if error.__cause__ and isinstance(error, MemoryError) else ""
    tell(
        f"error: out of memory{cause}. Use fewer bins, runs or replicates, or a machine with more. On a GPU, stop "
        "other programs that use it, or set JAX_PLATFORMS=cpu."
    )
    return BAD_INPUT


def execute(arguments: list[str]) -> int:
    """Run one command line and return its exit status."""
    try:
        status = typer.main.get_command(application()).main(arguments or ["--help"], "jaxtomo", standalone_mode=False)
        sys.stdout.flush()
    except InputError as error:
        tell(f"error: {error}")
        return BAD_INPUT
    except MemoryError as error:
        return _out_of_memory(error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        if "RESOURCE_EXHAUSTED" in str(error):  # XLA's word for it
            return _out_of_memory(error)
        # A usage error. Its class is Click's in some versions of Typer, and private in others.
        if not hasattr(error, "format_message"):
            raise
        tell(f"error: {error.format_message()}")
        tell(f"See '{getattr(getattr(error, 'ctx', None), 'command_path', 'jaxtomo')} --help'.")
        return BAD_INPUT
    return status if isinstance(status, int) else 0
