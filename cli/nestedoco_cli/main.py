"""Parse the command line, run a subcommand, and turn its outcome into output and an exit code.

The library takes a second to import, so it is imported only once Ctrl-C is in hand.
"""

import argparse
import contextlib
import importlib
import io
import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import NoReturn

from nestedoco_cli import interrupts

_COMMANDS = ("demo", "run", "rates", "meta", "compare", "next", "export", "sweep")
_ALL_OR_NOTHING = ("next", "export")  # the others answer Ctrl-C by saving what is finished
_PACKAGES = ("nestedoco", "nestedoco_control", "nestedoco_cli")
_FAILED, _BAD_INPUT = 1, 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        from nestedoco import InputError

        raise InputError(f"{message} (see {self.prog} --help)")


def _command(name: str) -> ModuleType:
    return importlib.import_module(f"nestedoco_cli.commands.{name}")


def _parser() -> argparse.ArgumentParser:
    from importlib.metadata import version

    parser = _Parser(prog="nestedoco", description="Nested online learning, and learning control from a few trials.")
    parser.add_argument("--version", action="version", version=version("nestedoco"))
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = _command(name)
        # Abbreviations would break as soon as a new option shared their start.
        subparser = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(subparser)
        subparser.add_argument(
            "--out",
            type=Path,
            default=Path("results", name),
            metavar="DIR",
            help="for results (default: %(default)s)",
        )
        subparser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    return parser


def _tell(message: object) -> None:
    print(f"nestedoco: {message}", file=sys.stderr)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _tell(f"note: {record.getMessage()}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Without `argv` it owns the process, and sets Ctrl-C and JAX up for it."""
    if argv is None:
        interrupts.take_over()
    from nestedoco import DivergedError, InputError
    from nestedoco_cli.output import to_json
    from nestedoco_cli.startup import prepare_jax

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    loggers, notes = [logging.getLogger(package) for package in _PACKAGES], _Notes()
    for logger in loggers:
        logger.addHandler(notes)
    try:
        arguments = _parser().parse_args(argv)
        if argv is None:
            prepare_jax()
        answering = contextlib.nullcontext() if arguments.command in _ALL_OR_NOTHING else interrupts.raising()
        with answering, contextlib.redirect_stdout(sys.stderr):  # a user's own model may print
            report = _command(arguments.command).execute(arguments)
    except InputError as error:
        _tell(f"error: {error}")
        return _BAD_INPUT
    except DivergedError as error:
        _tell(f"error: {error}")
        return _FAILED
    except MemoryError:
        _tell("error: this machine has too little memory. Use a shorter horizon, fewer trials or a smaller table")
        return _FAILED
    except KeyboardInterrupt:
        _tell("interrupted")
        return interrupts.INTERRUPTED
    finally:
        interrupts.finish()
        for logger in loggers:
            logger.removeHandler(notes)

    print(to_json(report.values) if arguments.json else report.text)
    if report.status is None or report.status.ok:
        return 0
    _tell(report.status.message)
    return interrupts.INTERRUPTED if report.status.code == "interrupted" else _FAILED
