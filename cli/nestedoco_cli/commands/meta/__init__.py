"""Meta-learn a number or a class on a table of tasks, beside three baselines; or predict from a saved model."""

import argparse

from nestedoco import InputError
from nestedoco_cli.commands.meta.learning import learn
from nestedoco_cli.commands.meta.predicting import predict
from nestedoco_cli.report import Report


def execute(arguments: argparse.Namespace) -> Report:
    if arguments.model is not None:
        return predict(arguments)
    if missing := [f"--{name}" for name in ("task", "target") if getattr(arguments, name) is None]:
        raise InputError(f"give {' and '.join(missing)} to learn, or --model to predict (see nestedoco meta --help)")
    return learn(arguments)
