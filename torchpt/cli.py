"""The command line. It imports torch only once the arguments have been read."""

import argparse
import contextlib
import functools
import importlib
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from torchpt.output.formats import release

__all__ = ["main"]

_STATUSES = (
    "Exit status: 0 done, 1 done with failed members or checks, 2 bad input, 3 could not finish, "
    "130 or 143 stopped by Ctrl-C or SIGTERM."
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchpt", description="Real-time electron dynamics from run files.", epilog=_STATUSES
    )
    parser.add_argument("--version", action="version", version=f"torchpt {release()}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    example = command("example", "print a bundled run file, or list them")
    example.add_argument("name", nargs="?", metavar="NAME")
    check = command("check", "print the members, method and memory of a run file")
    run = command("run", "run a file")
    resume = command("resume", "continue or extend a run")
    plot = command("plot", "draw the observables and invariants of a run")
    spectrum = command("spectrum", "compute and draw the spectra of a run")
    doctor = command("doctor", "print the versions and devices, and compare a GPU with the CPU")
    export = command("export", "write a run's density as cube files, and its nuclei as XYZ")
    for each in (check, run):
        each.add_argument("file", type=Path, metavar="FILE")
        each.add_argument("--memory", metavar="SIZE", help='budget of each process, as in "2 GB"')
    for each in (resume, plot, spectrum, export):
        each.add_argument("out", type=Path, metavar="DIR")
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="the output folder")
    run.add_argument("--overwrite", action="store_true", help="replace the run that DIR holds")
    resume.add_argument("--until", metavar="TIME", help='a later end, as in 50 or "20 fs"')
    for each in (check, run, resume, doctor):
        each.add_argument("--device", help="cpu, cuda or auto")
        text = "spread the k-points over the processes that torchrun has started"
        each.add_argument("--distributed", action="store_true", help=text)
    for each in (run, resume):
        each.add_argument("--workers", type=int, metavar="N", help="start a local Dask cluster")
        each.add_argument("--scheduler", metavar="ADDRESS", help="use an existing Dask cluster")
        each.add_argument("--quiet", dest="progress", action="store_false", help="no progress bar")
    for each in (plot, spectrum):
        each.add_argument("--units", metavar="LIST", help='to draw in, as "fs,eV,nm,V/nm" or "au"')
    for each in (plot, spectrum, export):
        text = "take only the members nearest to this value of a swept parameter"
        each.add_argument("--at", action="append", default=[], metavar="NAME=VALUE", help=text)
    text = (
        "by default harmonics, or after a kick absorption, dielectric for a crystal and "
        "conductivity for a sheet or a chain"
    )
    kinds = ["absorption", "conductivity", "dielectric", "harmonics"]
    spectrum.add_argument("--kind", choices=kinds, help=text)
    spectrum.add_argument("--window", metavar="NAME", help="such as gaussian, hann or none")
    spectrum.add_argument("--up-to", metavar="ENERGY", help='highest frequency, as in "30 eV"')
    text = "resolve lines from a short run"
    spectrum.add_argument("--pade", nargs="?", const="", metavar="WIDTH", help=text)
    text = "remove the false Drude pole of a finite mesh (by default, if the bands are full)"
    spectrum.add_argument("--insulator", action=argparse.BooleanOptionalAction, help=text)
    text = 'a save time, or "all" (by default the last)'
    export.add_argument("--time", action="append", default=[], help=text)
    export.add_argument("--spacing", metavar="LENGTH", help="of the points around a molecule")
    return parser


_MODULES = {
    "example": "runfile.examples",
    "check": "sweeps.api",
    "run": "sweeps.api",
    "resume": "sweeps.api",
    "plot": "postprocess.plots",
    "export": "postprocess.export",
    "spectrum": "postprocess.spectrum",
    "doctor": "doctor",
}  # Where the function of each command's name is.


def _execute(console: "_Console", command: str, distributed: bool = False, **options: Any) -> int:
    with contextlib.ExitStack() as stack:
        # An exception inside the import of a compiled library can abort Python, or be swallowed.
        with _handling(signal.SIG_DFL):
            function = getattr(importlib.import_module(f"torchpt.{_MODULES[command]}"), command)
            if distributed or command == "doctor":
                from torchpt.core import launch

                if distributed or launch.is_launched():
                    joined = stack.enter_context(launch.launched(options["device"]))
                    options["group"], console.speaks = joined.group, joined.first
                    stack.callback(options.clear)  # so that the group ends when it is destroyed
        outcome = function(**options)
    text = "\n".join(map(str, outcome)) if isinstance(outcome, list) else str(outcome)
    if console.speaks and (error := _print(text.removesuffix("\n"), sys.stdout)):
        raise OSError(error.errno, f"Could not write the standard output: {error.strerror}.")
    return 1 if getattr(outcome, "failures", None) else 0


@contextlib.contextmanager
def _handling(handler: Any) -> Iterator[None]:
    """Give Ctrl-C and SIGTERM to `handler`, unless they are ignored, as in a background job."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _print(text: str, stream: TextIO) -> OSError | None:
    """Returns the error if the stream takes no more, as a log on a full disk does not.

    The stream is then shut off, or Python would try again as it exits, and change the status.
    """
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None


class _Console:
    """The standard error. In a group of processes, only the first `speaks` for all."""

    speaks = True

    def say(self, message: object) -> None:
        if self.speaks:
            _print(f"torchpt: {message}", sys.stderr)

    def explain(self, error: Exception) -> int:
        """Print `error`, and return its exit status."""
        self.speaks |= isinstance(error, ConnectionError)  # The first may be the one that is lost.
        notes = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
        if isinstance(error, ValueError | ImportError):
            self.say(f"{error}{notes}")
            return 2
        if isinstance(error, OSError):
            self.say(f"{error.strerror if error.strerror and not error.filename else error}{notes}")
        elif self.speaks:
            _print("".join(traceback.format_exception(error)).rstrip(), sys.stderr)
        return 3  # Python's own status, 1, would mean failed members


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    signals: list[int] = []

    def stop(number: int, frame: object) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    options: dict[str, Any] = {}
    console = _Console()
    try:
        with _handling(stop), warnings.catch_warnings():
            options = vars(_parser().parse_args(arguments))
            warnings.simplefilter("default", UserWarning)
            once = functools.cache(console.say)  # each chunk builds its system anew
            warnings.showwarning = lambda message, *_, **__: once(f"warning: {message}")
            return _execute(console, **options)
    except (Exception, KeyboardInterrupt) as error:
        # A library may have turned the interruption into an error of its own.
        if isinstance(error, ConnectionError) or (isinstance(error, Exception) and not signals):
            return console.explain(error)
    if options.get("command") in ("run", "resume") and (options["out"] / "torchpt.json").exists():
        console.say(f"Stopped. Continue with `torchpt resume {options['out']}`.")
    return 128 + (signals[0] if signals else signal.SIGINT)
