"""The ``daskwfcm`` command."""

import atexit
import gc
import logging
import warnings
from importlib import import_module
from typing import Any

import click

from daskwfcm import __version__
from daskwfcm.errors import ClusterError, InputError

COMMANDS = (
    "cluster",
    "demo",
    "ingest",
    "info",
    "sweep",
    "fit",
    "predict",
    "classify",
    "alerts",
    "changes",
    "report",
)


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {_one_line(message)}", err=True)


class _Commands(click.Group):
    """Finds each command in the module of its name, and turns errors into one line."""

    def list_commands(self, _context: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, _context: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f"{__name__}.{name}"), name) if name in COMMANDS else None

    def invoke(self, context: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(context)
            except (InputError, ClusterError, OSError, ImportError) as error:
                if context.params["verbose"] or isinstance(error, BrokenPipeError):
                    raise
                raise click.ClickException(_one_line(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="daskwfcm")
@click.option("-v", "--verbose", is_flag=True, help="Log each stage, and show tracebacks.")
def main(verbose: bool) -> None:
    """Cluster objects that are described by whole distributions.

    \b
    Examples:
      daskwfcm demo
      daskwfcm cluster logs/*.csv --object station --variables PM10,O3 \\
          --time time --window 1D -o out
    """
    # Imports make many objects that live to the end, and looking through them all takes a second.
    gc.set_threshold(*gc.get_threshold()[:2], 200)
    atexit.register(gc.freeze)
    if verbose:
        logging.basicConfig(format="%(asctime)s %(message)s")
        logging.getLogger("daskwfcm").setLevel(logging.INFO)
