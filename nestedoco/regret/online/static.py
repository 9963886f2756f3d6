"""Regret against the best fixed point."""

import numpy as np

from nestedoco.game.online import OnlineRun
from nestedoco.numerics.points import unflatten
from nestedoco.numerics.tracing import float64
from nestedoco.regret.online.result import OnlineRegret, require_online
from nestedoco.regret.online.windows import Windows


@float64
def online_regret(run: OnlineRun, *, tolerance: float = 1e-7, progress: bool | None = None) -> OnlineRegret:
    """Regret against the best fixed point. Each entry of the curve has its own: the best for the rounds so far.

    The time is linear in T for a linear or quadratic loss, and grows as T² for any other.

    Args:
        run: From `online`, with a convex loss.
        tolerance: The comparators' gap, relative to the size of their loss.
        progress: Whether a long search shows a progress bar. By default it does on a terminal.
    """
    require_online(run, "online_regret")
    windows, rounds = Windows(run, tolerance, progress), len(run.losses)
    curve, gaps, points = windows.regrets(np.zeros(rounds, int), np.arange(1, rounds + 1))
    best = unflatten(points[-1], run._game.inner_set.center)
    return OnlineRegret("static", curve, float(gaps[-1]), best, (0, rounds), windows.status)
