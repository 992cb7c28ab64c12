"""The command line: arguments in, messages and an exit status out."""

import argparse
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchpt.analysis.spectra import WINDOWS
from torchpt.output.storage import release
from torchpt.sweeps import api

__all__ = ["main"]

_STATUSES = (
    "Exit status: 0 done, 1 done with failed members, 2 bad input, 3 could not finish, "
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
    for each in (check, run):
        each.add_argument("file", type=Path, metavar="FILE")
        each.add_argument("--memory", metavar="SIZE", help='budget of each process, as in "2 GB"')
    for each in (resume, plot, spectrum):
        each.add_argument("out", type=Path, metavar="DIR")
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="the output folder")
    run.add_argument("--overwrite", action="store_true", help="replace the run that DIR holds")
    resume.add_argument("--until", metavar="TIME", help='a later end, as in 50 or "20 fs"')
    for each in (check, run, resume):
        each.add_argument("--device", help="cpu, cuda or auto")
    for each in (run, resume):
        each.add_argument("--workers", type=int, metavar="N", help="start a local Dask cluster")
        each.add_argument("--scheduler", metavar="ADDRESS", help="use an existing Dask cluster")
        each.add_argument("--quiet", dest="progress", action="store_false", help="no progress bar")
    for each in (plot, spectrum):
        each.add_argument(
            "--at",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="draw only the members nearest to this value of a swept parameter",
        )
    spectrum.add_argument(
        "--kind", choices=["absorption", "harmonics"], help="by default, absorption after a kick"
    )
    spectrum.add_argument("--window", choices=list(WINDOWS))
    spectrum.add_argument("--up-to", metavar="ENERGY", help='highest frequency, as in "30 eV"')
    return parser


def _execute(command: str, **options: Any) -> int:
    if command == "example":
        from torchpt.runfile.examples import example

        print(example(**options), end="")
    elif command == "check":
        print(api.check(**options))
    elif command == "plot":
        from torchpt.postprocess.plots import plot

        print(*plot(**options), sep="\n")
    elif command == "spectrum":
        from torchpt.postprocess.spectrum import spectrum

        print(*spectrum(**options), sep="\n")
    else:
        report = api.run(**options) if command == "run" else api.resume(**options)
        print(report)
        return 1 if report.failures else 0
    return 0


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a run as Ctrl-C does."""


def _terminate(*_: object) -> None:
    raise _Terminated


def _say(message: object) -> None:
    print(f"torchpt: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = vars(_parser().parse_args(arguments))
    may_catch = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGTERM, _terminate) if may_catch else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return _execute(**options)
    except (ValueError, ImportError) as error:
        _say(error)
        return 2
    except OSError as error:
        _say(error.strerror if error.strerror and not error.filename else error)
        return 3
    except Exception:  # such as a lack of memory; Python's own status would mean failed members
        traceback.print_exc()
        return 3
    except KeyboardInterrupt as stop:
        if options["command"] in ("run", "resume"):
            _say(f"Stopped. Continue with `torchpt resume {options['out']}`.")
        return 143 if isinstance(stop, _Terminated) else 130
    finally:
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)
