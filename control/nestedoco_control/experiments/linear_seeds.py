"""Linear iGPC as a sweep's method, over many draws of the disturbances at once."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

import nestedoco as no
from nestedoco.support.checks import InputError, count, number
from nestedoco_control.linear.igpc import igpc, learners_for
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.modelling.sizes import MAX_MEMORY


def _as_learner(value: Any) -> no.Learner | None:
    if value is not None and not isinstance(value, no.Learner):
        raise InputError(f"outer and inner must be learners, such as AdaGrad(), not {value!r:.80}")
    return value


def _optional(check: Any, name: str) -> Any:
    return attrs.field(default=None, converter=attrs.converters.optional(partial(check, name=name)))


@attrs.frozen(eq=False)
class LinearIGPC:
    """The options of `igpc` that can be swept."""

    memory: int | None = _optional(partial(count, most=MAX_MEMORY), "memory")
    bound: float | None = _optional(number, "bound")
    lookback: int | None = _optional(count, "lookback")
    plain: bool = False
    outer: no.Learner | None = attrs.field(default=None, converter=_as_learner)
    inner: no.Learner | None = attrs.field(default=None, converter=_as_learner)

    def costs(self, problem: LinearProblem, draws: np.ndarray, defaults: Mapping[str, Any]) -> list[np.ndarray]:
        """Each draw's cost by trial, infinite from the trial in which it diverges."""
        mine = attrs.asdict(self, recurse=False, filter=lambda field, value: value is not field.default)
        options = {**defaults, **mine, "keep_rounds": False, "progress": False}

        # The first draw settles the game and the first plan, which do not depend on the disturbances.
        runs = [first := igpc(problem, draws[0], **options).run]
        if first.status.code == "interrupted":
            raise KeyboardInterrupt
        if len(draws) > 1:
            given = options.get("outer"), options.get("inner"), options.get("plain", False)
            learners = learners_for(problem, first.game, *given)
            dacs = first.game.inner_set
            starts = {"outer_start": first.outer_plays[0], "inner_start": dacs.project(np.zeros_like(dacs.center))}
            runs += no.run_seeds(first.game, draws[1:], *learners, keep_rounds=False, **starts)
        return [np.pad(run.losses, (0, draws.shape[1] - len(run.losses)), constant_values=np.inf) for run in runs]
