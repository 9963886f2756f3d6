"""The command line's grammar. It imports nothing of the library, so that help and usage errors come at once."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

# The library's names and limit, repeated here for that reason. A test holds them to the library's.
METHODS = ("ilqg", "ilc", "igpc", "adaptive", "norm-optimal")
COMPARED_METHODS = (*METHODS, "ilc-tuned")
SYSTEMS = ("double-integrator", "quadrotor", "reacher-gravity", "reacher-impulse", "disk-drive")
DATE_ORDERS = ("dmy", "mdy")
MAX_TRIALS = 100_000


class UsageError(Exception):
    """The command line does not fit the grammar."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


class _Version(argparse.Action):
    """Like argparse's own, but it looks the version up only when asked, since that takes longer than all else."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(version("nestedoco"))
        parser.exit()


def _whole(least: int, most: int) -> Callable[[str], int]:
    """An argument type for whole numbers in a range."""

    def parse(text: str) -> int:
        if not text.strip().isdecimal() or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} to {most:,}, not {text!r}")
        return int(text)

    return parse


def _add_seed(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--seed", type=_whole(0, 2**32 - 1), default=0, help=f"for {purpose} (default: 0)")


def _demo(parser: argparse.ArgumentParser) -> None:
    _add_seed(parser, "the sinusoid's phases")


def _run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    parser.add_argument("--plain", action="store_true", help="use the paper's gradient descent at both levels")


def _rates(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=_whole(2, 1024), default=32, help="draws at each size (default: 32)")
    _add_seed(parser, "the draws")


def _meta(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA.csv")
    parser.add_argument("--task", metavar="COL", help="the column that names each row's task")
    parser.add_argument("--target", metavar="COL", help="the column to predict")
    parser.add_argument("--ignore", action="append", default=[], metavar="COL", help="leave a column out; may repeat")
    parser.add_argument("--keep-order", action="store_true", help="play tasks and rows in the file's order")
    _add_seed(parser, "shuffling the tasks and their rows")
    parser.add_argument("--classes", action="store_true", help="the target's numbers name classes")
    parser.add_argument("--dates", choices=DATE_ORDERS, help="the order of day and month, where a column hides it")
    parser.add_argument("--model", type=Path, metavar="FILE", help="predict the table from an earlier run's model.npz")


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("system", choices=[*SYSTEMS, "paper"], metavar="SYSTEM", help="one of: %(choices)s")
    parser.add_argument(
        "--mismatch", metavar="X", help="the wind, the gravity, the heat, or constant, ramp or sinusoid"
    )
    parser.add_argument("--trials", type=_whole(1, 10_000), default=30, metavar="N", help="default: 30")
    parser.add_argument("--method", action="append", choices=COMPARED_METHODS, help="run only this one; may repeat")
    parser.add_argument("--reference", type=Path, metavar="FILE", help="a table with the run-out for disk-drive")
    parser.add_argument("--column", metavar="NAME", help="the reference's column (default: the last)")
    _add_seed(parser, "disturbances that differ by trial")


def _next(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    parser.add_argument("log", type=Path, nargs="?", metavar="TRIAL.csv", help="without it, write the current plan")
    parser.add_argument("--state", type=Path, required=True, metavar="FILE", help="keeps what was learned")
    parser.add_argument("--method", choices=METHODS, help="for a new state (default: adaptive)")
    parser.add_argument("--repeat", action="store_true", help="the log is of a new trial, though it equals an old one")
    parser.add_argument("--baseline", action="store_true", help="the first log is of the machine's own controller")
    parser.add_argument("--force", action="store_true", help="learn from the log, though it fails a check")
    parser.add_argument("--dry-run", action="store_true", help="report what would happen, and write nothing")
    parser.add_argument("--undo", type=_whole(1, MAX_TRIALS), metavar="TRIAL", help="take this trial back")


def _export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    parser.add_argument("--state", type=Path, required=True, metavar="FILE", help="as `next` left it; it is only read")


def _sweep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sweep", type=Path, metavar="SWEEP.toml")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, as tcp://HOST:PORT")


_COMMANDS = {
    "demo": (_demo, "Run LQR, ILC and iGPC on the double integrator under three disturbances."),
    "run": (_run, "Learn on a linear problem with recorded disturbances, and report the planning regret."),
    "rates": (_rates, "Measure iGPC's regret against the number of trials N and the horizon T, beside its bounds."),
    "meta": (_meta, "Meta-learn a number or a class on a table of tasks, or predict from a saved model."),
    "compare": (_compare, "Run the learning methods side by side on a built-in system, or on the paper's experiments."),
    "next": (_next, "Check a machine's log of a trial, learn from it, and write its next plan."),
    "export": (_export, "Write the controller that `next` has learned as C99, for a machine to run in real time."),
    "sweep": (_sweep, "Run a grid of problems, methods and seeds, here or on Dask. A rerun does only what is missing."),
}


def command_line() -> argparse.ArgumentParser:
    parser = _Parser(prog="nestedoco", description="Nested online learning, and learning control from a few trials.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, summary) in _COMMANDS.items():
        # Abbreviations would break as soon as a new option shared their start.
        subparser = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_arguments(subparser)
        subparser.add_argument(
            "--out", type=Path, default=Path("results", name), metavar="DIR", help="for results (default: %(default)s)"
        )
        subparser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    return parser
