"""The gpurdm command, with its subcommands run, invert, example and doctor."""

import argparse
import contextlib
import gc
import io
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from ._api.figure import plot
from ._api.files import FIGURE_SUFFIXES, RESULT_SUFFIXES, check_target, write_figure, write_result
from ._api.run import run
from ._backends import BACKENDS
from ._engines import engine_of, load
from ._errors import AccuracyWarning, InputError
from ._examples import list_examples, write_example
from ._execution.cluster import import_distributed
from ._version import __version__

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gpurdm",
        description="Particle dispersion in columns, plumes and 3-D flows; footprints.",
    )
    parser.add_argument("--version", action="version", version=f"gpurdm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser("run", help="run a case file").add_argument
    add("case", type=Path, metavar="CASE.toml")
    formats = "NetCDF, or a table if it ends in .csv"
    add("-o", "--output", type=Path, metavar="RESULT.nc", help=formats)
    add("--plot", type=Path, metavar="FIGURE.png", help="also draw the result (.png, .pdf or .svg)")
    add("--backend", default="auto", metavar="B", help=f"auto (the default), {', '.join(BACKENDS)}")
    add("--threads", type=int, metavar="N", help="for the cpu backend; by default, every core")
    rows = "run once for each row; its columns are case keys"
    add("--cases", type=Path, metavar="TABLE", help=rows)
    add("--checkpoint", type=Path, metavar="FOLDER", help="save the run as it goes, and resume it")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster to spread the particles over")
    add = commands.add_parser("invert", help="find emissions from a tower's result").add_argument
    add("result", type=Path, metavar="RESULT.nc")
    add("measured", type=Path, metavar="MEASURED.csv", help="a column for each sensor, mass per m3")
    add("-o", "--output", type=Path, metavar="EMISSIONS.csv", help="a table, or NetCDF if .nc")
    add("--background", type=float, metavar="C", help="by default, its column, or else solved for")
    add = commands.add_parser("example", help="list the examples, or write one here").add_argument
    add("name", nargs="?", metavar="NAME")
    commands.add_parser("doctor", help="check each backend, and measure its speed")
    return parser


def console() -> int:
    """Run `main` as a process of its own, which may leave Dask out to start sooner."""
    if not getattr(_parser().parse_args(), "scheduler", None):
        # xarray imports Dask whenever it is installed, which doubles the time of a small case.
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
    # Importing the libraries makes a million objects that last. Searching them for garbage, at the
    # usual rate and again at the exit, takes a fifth of a small case's time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    That is 0 on success, 2 for bad input, 1 if the machine failed, and 130 if it was interrupted.
    """
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a file's headings need not fit the terminal
    try:
        with warnings.catch_warnings(), _terminate_as_interrupt():
            warned: list[type[Warning]] = []
            warnings.showwarning = partial(_show_warning, warned)
            if arguments.command == "doctor":
                from ._doctor import doctor

                return 0 if doctor(partial(print, flush=True)) else 1
            if arguments.command == "example":
                print(write_example(arguments.name, Path()) if arguments.name else list_examples())
            elif arguments.command == "invert":
                from ._api.invert import invert_files

                files = arguments.result, arguments.measured, arguments.output
                print(invert_files(*files, arguments.background))
            else:
                _run(arguments, warned)
    except InputError as error:
        _say(f"error: {error}")
        return 2
    except (OSError, MemoryError) as error:
        _say(f"error: {str(error) or 'out of memory'}. Earlier files are as they were.")
        return 1
    except KeyboardInterrupt:
        resumes = "; the same command resumes from the checkpoint"
        _say("interrupted" + (resumes if getattr(arguments, "checkpoint", None) else ""))
        return 130
    return 0


def _say(message: str) -> None:
    print(f"gpurdm: {message}", file=sys.stderr)


def _show_warning(warned: list, message: object, category: type, *_: object, **__: object) -> None:
    """Print a warning without its source line, and note its category in `warned`."""
    warned.append(category)
    _say(f"warning: {message}")


def _run(arguments: argparse.Namespace, warned: list[type[Warning]]) -> None:
    """Carry out `gpurdm run`: check the outputs' paths, run the case, write, and summarise."""
    case = load(arguments.case)
    inputs = [arguments.case, arguments.cases, *case.files]
    for path, what, suffixes in (
        (arguments.output, "the output", RESULT_SUFFIXES),
        (arguments.plot, "the plot", FIGURE_SUFFIXES),
    ):
        if path:
            check_target(path, what, suffixes)
            if any(path.resolve() == source.resolve() for source in inputs if source):
                raise InputError(f"{what} {path} would replace one of the run's own inputs")

    began = time.perf_counter()
    with _client(arguments.scheduler) as client:
        result = run(
            arguments.case,
            backend=arguments.backend,
            threads=arguments.threads,
            client=client,
            checkpoint=arguments.checkpoint,
            cases=arguments.cases,
        )
    seconds = time.perf_counter() - began
    if arguments.output:
        with _naming(arguments.output):
            write_result(result, arguments.output)
    print(engine_of(result).summarise(result, seconds, warned.count(AccuracyWarning)))
    if arguments.plot:
        with _naming(arguments.plot):
            write_figure(plot(result), arguments.plot)
    written = " and ".join(str(path) for path in (arguments.output, arguments.plot) if path)
    print(f"\nwrote {written}" if written else "\nnothing was saved: add -o RESULT.nc")


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Add a file's name to any OSError from writing it."""
    try:
        yield
    except OSError as error:
        raise OSError(f"could not write {path}: {error.strerror or error}") from None


def _client(address: str | None) -> contextlib.AbstractContextManager:
    """Return a context that gives a Dask client for an address, or None if there is no address."""
    if address is None:
        return contextlib.nullcontext()
    distributed = import_distributed()
    try:
        return distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error})"
        ) from None


@contextlib.contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C. A batch system sends it before it kills, in time to save the run."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
