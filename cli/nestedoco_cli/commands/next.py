"""Learn from a machine's log of a trial, and write its next plan."""

import argparse
import logging
import os
from pathlib import Path

import numpy as np

import nestedoco as no
import nestedoco_control as nc
from nestedoco_cli.output import Output
from nestedoco_cli.reading.problem_file import MachineStudy, blaming, read_machine_study
from nestedoco_cli.reading.trial_log import TrialLog, read_log, rounding, same_numbers
from nestedoco_cli.report import SUMMARY, Report, aligned, conclude, numbered
from nestedoco_control.methods.registry import METHODS
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.trials.open_loop import on_measurements

_PLAN, _COSTS = "plan.csv", "costs.csv"
_SHOWN_TRIALS = 10
_STRAY = 0.1  # of the actions' size

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    parser.add_argument("log", type=Path, nargs="?", metavar="TRIAL.csv", help="without it, write the current plan")
    parser.add_argument("--state", type=Path, required=True, metavar="FILE", help="keeps what was learned")
    parser.add_argument("--method", choices=METHODS, help="for a new state (default: adaptive)")
    parser.add_argument("--repeat", action="store_true", help="the log is of a new trial, though it equals an old one")


def _controller(arguments: argparse.Namespace, study: MachineStudy) -> nc.Controller:
    method = arguments.method and METHODS[arguments.method]()
    if os.path.exists(arguments.state):
        controller = nc.Controller.load(arguments.state, study.problem, method)
        if not isinstance(controller.policy, nc.Policy):
            raise no.InputError(f"{arguments.state} holds a policy's parameters, which are no plan")
        return controller
    if arguments.log is not None:
        _log.warning(f"there is no {arguments.state} yet, so {arguments.log} counts as the first trial")
    with blaming(arguments.problem):
        return nc.Controller(study.problem, method or "adaptive")


def _departure(controller: nc.Controller, log: TrialLog) -> np.ndarray:
    """How far each logged action is from what the current plan asks for, beyond the log's rounding."""
    problem, steps = controller.problem, len(log.actions)
    plan, measured = on_measurements(problem, controller.policy), log.measurements[:steps]
    gains = plan.gains[:steps]
    asked = plan.actions[:steps] - np.einsum("tij,tj->ti", gains, measured - plan.states[:steps])
    asked = asked if problem.limits is None else np.clip(asked, *problem.limits)
    slack = rounding(log.actions) + np.einsum("tij,tj->ti", np.abs(gains), rounding(measured))
    return np.maximum(np.abs(log.actions - asked) - slack - 1e-6 * np.abs(asked).max(axis=0), 0)


def _take_in(controller: nc.Controller, log: TrialLog, arguments: argparse.Namespace) -> None:
    """Learn from the log, unless that was done before."""
    known, departure = controller.notes.setdefault("logs", []), _departure(controller, log)
    record = {**log.fingerprint(), "trial": len(controller.costs) + 1, "modified": arguments.log.stat().st_mtime_ns}
    if not arguments.repeat and (twins := [old for old in known if same_numbers(old, record)]):
        trial = twins[-1]["trial"]
        if trial == len(controller.costs) and controller.notes.get("plan_pending"):
            _log.warning(f"{arguments.log} was learned from by a run that was cut short; its plan is written now")
            return
        # A machine without noise repeats itself while its plan stays the same.
        if departure.any() or any(old["modified"] == record["modified"] for old in twins):
            raise no.InputError(
                f"{arguments.log} was already given, as trial {trial}, so nothing was changed. Give the new trial's "
                "log, or none to write the current plan again. If a new trial did give these numbers, add --repeat"
            )
        _log.warning(f"{arguments.log} has the same numbers as trial {trial}. It fits the plan, so it counts as new")
    if (np.linalg.norm(departure, axis=0) > _STRAY * np.linalg.norm(log.actions, axis=0)).any():
        _log.warning(
            f"the actions in {arguments.log} are far from the plan's, and are learned from as logged. "
            "Check that the machine ran the latest plan, and that each row's action follows its measurement"
        )
    with blaming(arguments.log):
        controller.learn_from(log.measurements, log.actions)
    known.append(record)


def _save(controller: nc.Controller, path: Path, plan_pending: bool) -> None:
    controller.notes["plan_pending"] = plan_pending
    controller.save(path)


def _lines(controller: nc.Controller) -> list[str]:
    costs = [(trial, cost if np.isfinite(cost) else "failed") for trial, cost in enumerate(controller.costs, 1)]
    lines = aligned([("trial", "cost J"), *costs[-_SHOWN_TRIALS:]]) if costs else []
    if controller.converged:
        lines.append("Learning has converged: more trials are unlikely to help.")
    law = "u, as it stands or with the gains K on y − y_ref" if hidden_size(controller.problem) else "u − K (x − x_ref)"
    limits = "" if controller.problem.limits is None else ", clipped to the limits"
    return [*lines, f"In trial {len(costs) + 1}, apply {law}{limits}."]


def execute(arguments: argparse.Namespace) -> Report:
    study, state = read_machine_study(arguments.problem), arguments.state
    problem, logs = study.problem, [] if arguments.log is None else [arguments.log]
    log = arguments.log and read_log(arguments.log, study.measurements, study.actions, problem.horizon)
    output = Output(arguments.out, [*study.sources, *logs, state])
    output.claim(_PLAN, _COSTS, SUMMARY)
    controller = _controller(arguments, study)
    if log is not None:
        _take_in(controller, log, arguments)

    # The state goes first, and says that its plan is due. Whenever this is killed, the same command finishes the job.
    _save(controller, state, plan_pending=True)
    plan, measured = on_measurements(problem, controller.policy), "y" if hidden_size(problem) else "x"
    columns = numbered("u", plan.actions) | numbered(f"{measured}_ref", plan.states) | numbered("K", plan.gains + 0.0)
    path, trials = output.table(_PLAN, {"step": range(problem.horizon), **columns}), len(controller.costs)
    output.table(_COSTS, {"trial": range(1, trials + 1), "cost": controller.costs})
    values = {"trials": trials, "costs": controller.costs, "converged": controller.converged, "plan": path}
    method = next((name for name, kind in METHODS.items() if type(controller.method) is kind), None)
    report = conclude(output, {**values, "method": method}, _lines(controller))
    _save(controller, state, plan_pending=False)
    return report
