"""Meta-learn a number or a class on a table of tasks, beside three baselines; or predict from a saved model."""

import argparse
from pathlib import Path

from nestedoco import InputError
from nestedoco_cli import options
from nestedoco_cli.commands.meta.learning import learn
from nestedoco_cli.commands.meta.predicting import predict
from nestedoco_cli.reading.columns.dates import ORDERS
from nestedoco_cli.report import Report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA.csv")
    parser.add_argument("--task", metavar="COL", help="the column that names each row's task")
    parser.add_argument("--target", metavar="COL", help="the column to predict")
    parser.add_argument("--ignore", action="append", default=[], metavar="COL", help="leave a column out; may repeat")
    parser.add_argument("--keep-order", action="store_true", help="play tasks and rows in the file's order")
    options.add_seed(parser, "shuffling the tasks and their rows")
    parser.add_argument("--classes", action="store_true", help="the target's numbers name classes")
    parser.add_argument("--dates", choices=ORDERS, help="the order of day and month, where a column does not show it")
    parser.add_argument("--model", type=Path, metavar="FILE", help="predict the table from an earlier run's model.npz")


def execute(arguments: argparse.Namespace) -> Report:
    if arguments.model is not None:
        return predict(arguments)
    if missing := [f"--{name}" for name in ("task", "target") if getattr(arguments, name) is None]:
        raise InputError(f"give {' and '.join(missing)} to learn, or --model to predict (see nestedoco meta --help)")
    return learn(arguments)
