"""The program around the commands: signals, logging, and turning errors into exit statuses."""

import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from types import FrameType
from typing import NoReturn

import click

from metafw.errors import InputError, MetafwError
from metafw.foundation.allocator import collect_garbage_seldom, reuse_freed_memory
from metafw.text import printable, without_credentials
from metafw.version import __version__

EXAMPLES = """\b
Examples:
  metafw init data.csv > spec.yaml      write a starter spec for a file
  metafw run spec.yaml --out results    run it, and write results/report.html
  metafw examples specs                 copy the example specs
  metafw plugins glm                    explain a plugin's options

Exit status: 0 done; 2 the spec or the data must be fixed; 1 the run failed.
"""


@click.group(epilog=EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="metafw", message="%(prog)s %(version)s")
def cli() -> None:
    """Statistical inference on data too big for memory, or spread over sites that share no rows.

    With --debug anywhere on the line, errors come with a traceback.
    """


class Stopped(BaseException):
    """A signal asked the run to stop. It unwinds the stack, so that workers and scratch files are cleared away."""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    debug = "--debug" in arguments
    _prepare_process(debug)
    try:
        status = cli.main([word for word in arguments if word != "--debug"], "metafw", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (Stopped, Exception) as error:
        status = _report(error, debug)
    # On its way out Python would search every module's objects for cycles.
    gc.freeze()
    sys.exit(status)


def _report(error: BaseException, debug: bool) -> int:
    """Say what ended the run, and return the exit status."""
    if number := _signal_behind(error):
        for other in _SIGNALS:
            signal.signal(other, signal.SIG_IGN)
        say("error: interrupted; a run with --out can be continued with --resume")
        return 128 + number
    if debug:
        import traceback

        say("".join(traceback.format_exception(error)).rstrip())
    known = isinstance(error, MetafwError)
    say(str(error) if known else f"error: {type(error).__name__}: {error}\nRun again with --debug to see where.")
    return status_of(error)


def status_of(error: BaseException) -> int:
    return 2 if isinstance(error, InputError) else 1


def _signal_behind(error: BaseException | None) -> int | None:
    """Libraries may wrap an interruption in an error of their own, and polars raises KeyboardInterrupt itself."""
    while error is not None and not isinstance(error, Stopped | KeyboardInterrupt):
        error = error.__context__
    if error is None:
        return None
    return int(error.args[0] if isinstance(error, Stopped) else signal.SIGINT)


def say(message: str) -> None:
    """Write to standard error."""
    for line in without_credentials(message).split("\n"):
        click.echo(printable(line), err=True)


def _prepare_process(debug: bool) -> None:
    # Starting BLAS's threads takes time, and every fit is limited to one anyway.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    collect_garbage_seldom()
    reuse_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    # Dask sets its own loggers to INFO, so the root's level would not hold them back.
    handler.setLevel(logging.INFO if debug else logging.WARNING)
    logging.basicConfig(level=logging.INFO if debug else logging.WARNING, handlers=[handler])
    for number in _SIGNALS:
        # nohup asks for hang-ups to be ignored.
        if number in (signal.SIGINT, signal.SIGTERM) or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)


_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def _stop(number: int, frame: FrameType | None) -> None:
    # A second signal must not cut the clearing up short; but if a library swallowed the first, it must count.
    if not _signal_behind(sys.exception()):
        raise Stopped(number)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(without_credentials(f"{record.levelname.lower()}: {record.getMessage()}"))
