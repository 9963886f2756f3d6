"""The grammar stands apart from the library, and agrees with it."""

import os
import subprocess
import sys

import pytest

from nestedoco_cli import parser
from nestedoco_cli.reading.columns.dates import ORDERS
from nestedoco_control.experiments.comparison import TUNED_ILC
from nestedoco_control.experiments.systems.catalogue import CATALOGUE
from nestedoco_control.methods.registry import METHODS
from nestedoco_control.modelling.sizes import MAX_TRIALS


def test_its_names_are_the_librarys():
    ours = parser.COMPARED_METHODS, parser.SYSTEMS, parser.DATE_ORDERS, parser.MAX_TRIALS
    assert ours == ((*METHODS, TUNED_ILC), tuple(CATALOGUE), ORDERS, MAX_TRIALS)


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [(["--help"], 0, "Check a machine's log"), (["next", "--help"], 0, "--undo"), (["next"], 2, "--state")],
)
def test_help_and_usage_errors_import_no_library(arguments, code, said):
    command = [sys.executable, "-X", "importtime", "-m", "nestedoco_cli", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == code
    assert said in done.stdout + done.stderr
    assert "argparse" in done.stderr
    assert "numpy" not in done.stderr


def test_a_reader_that_stops_early_gets_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    script = "from nestedoco_cli.main import _print; _print('a report')"
    done = subprocess.run([sys.executable, "-c", script], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
