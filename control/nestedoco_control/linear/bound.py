"""The step sizes, the lookback and the regret bound that theory gives iGPC on a linear system."""

import math
from typing import Any

import attrs

import nestedoco as no
from nestedoco.support.checks import InputError, count, number
from nestedoco_control.linear.igpc import lookback_for


@attrs.frozen(kw_only=True)
class SystemConstants:
    """What the a-priori bound needs to know of a problem. `check_assumptions` measures it.

    All of it concerns the stabilised system: the matrices A − B K, the learners' choice v, and the cost
    c(x, v − K x). The last three must hold wherever ‖x‖ ≤ `state_radius` and ‖v‖ ≤ `action_radius`.

    Attributes:
        overshoot: C ≥ 1. Any product of n consecutive closed-loop matrices has a norm of at most C ρⁿ.
        decay_rate: ρ < 1.
        input_gain: κ ≥ ‖B‖.
        disturbance_radius: W ≥ ‖w‖.
        plan_radius: U ≥ ‖u_t‖, for every step of every plan in the set.
        plan_distance: Ru, the farthest that a step of such a plan lies from that step of the first plan.
        start_radius: At least ‖x0‖.
        memory: L, the number of DAC matrices.
        dac_radius: γ, the bound on the spectral norm of each.
        dx: The number of states.
        du: The number of actions.
        smoothness: β, the Lipschitz constant of the cost's gradient in (x, v).
        state_slope: Gx ≥ ‖∇_x c‖.
        action_slope: Ga ≥ ‖∇_v c‖.
    """

    overshoot: float = 1.0
    decay_rate: float
    input_gain: float
    disturbance_radius: float
    plan_radius: float
    plan_distance: float
    start_radius: float = 0.0
    memory: int
    dac_radius: float
    dx: int
    du: int
    smoothness: float
    state_slope: float
    action_slope: float

    def __attrs_post_init__(self) -> None:
        for field in attrs.fields(SystemConstants):
            name, value = field.name, getattr(self, field.name)
            object.__setattr__(self, name, count(value, name) if field.type is int else float(number(value, name)))
        if self.overshoot < 1:
            raise InputError(f"overshoot must be at least 1, the norm of an empty product, not {self.overshoot:g}")
        if self.decay_rate >= 1:
            raise InputError(f"decay_rate must be below 1, not {self.decay_rate:g}: stabilise the system first")

    @property
    def action_radius(self) -> float:
        """Da, which bounds every choice v: a plan's step plus a DAC offset."""
        return self.plan_radius + self.dac_radius * self.memory * self.disturbance_radius

    @property
    def offset_spread(self) -> float:
        """Δ, which bounds the difference between two DAC offsets."""
        return 2 * self.dac_radius * self.memory * self.disturbance_radius

    @property
    def state_radius(self) -> float:
        """Dx, which bounds every state, real or replayed."""
        push = self.input_gain * self.action_radius + self.disturbance_radius
        return self.overshoot * (self.start_radius + push / (1 - self.decay_rate))

    @property
    def response(self) -> float:
        """k, the farthest that choices of norm 1 can move the state."""
        return self.overshoot * self.input_gain / (1 - self.decay_rate)

    @property
    def plan_slope(self) -> float:
        """Γ, which bounds the gradient of a trial's summed cost in one step of the plan."""
        return self.action_slope + self.response * self.state_slope

    @property
    def dac_slope(self) -> float:
        """Gm, which bounds the Frobenius norm of the inner learner's gradient."""
        return math.sqrt(self.memory) * self.disturbance_radius * self.plan_slope


@attrs.frozen(kw_only=True)
class Guarantee:
    """Settings for `igpc`, and the average planning regret that they never exceed.

    Attributes:
        outer_step: The step along the gradient of the mean cost J, which is what the outer learner gets.
        inner_step: The step along the gradient of the inner loss.
        lookback: S, the number of steps that the inner loss replays.
        outer: The plan's part of the bound, which falls as 1/√N.
        inner: The DAC matrices' part, which falls as 1/√T.
        truncation: The price of the lookback, which falls as ρ^S. Zero if it spans the trial.
        default_bound: The bound for `igpc`'s default learners and lookback, in place of all these settings.
    """

    outer_step: float
    inner_step: float
    lookback: int
    outer: float
    inner: float
    truncation: float
    default_bound: float = math.inf

    @property
    def bound(self) -> float:
        """The bound on `Regret.average`."""
        return self.outer + self.inner + self.truncation

    @property
    def options(self) -> dict[str, Any]:
        """The arguments `outer`, `inner` and `lookback` of `igpc`. The sets and the first plan are not among them."""
        return {
            "outer": no.GradientDescent(self.outer_step),
            "inner": no.GradientDescent(self.inner_step),
            "lookback": self.lookback,
        }


def _tuned(distance: float, gradient_bound: float, rounds: int) -> tuple[float, float]:
    """The step η that minimises distance² / (2 η rounds) + η gradient_bound² / 2, and that minimum."""
    step = distance / (gradient_bound * math.sqrt(rounds)) if gradient_bound else 0.0
    return step, distance * gradient_bound / math.sqrt(rounds)


def _hedged(stake: float, curvature_stake: float, plays: int) -> float:
    """`HedgedLeader`'s linearised regret per play, given GD and the most that curvature adds to it in B."""
    root = math.sqrt(plays)
    return ((stake + curvature_stake) * (2 * root + 1) + stake * root) / plays


def _default_bound(c: SystemConstants, dac_distance: float, mismatch_price: float, trials: int, horizon: int) -> float:
    curvature = 2 * c.smoothness * (1 + c.response**2)  # the secant that a cost function gets may double β
    plan_spread, dac_diameter = 2 * min(c.plan_radius, c.plan_distance), 2 * dac_distance
    outer = _hedged(plan_spread * c.plan_slope, curvature * plan_spread**2, trials)
    inner = _hedged(dac_diameter * c.dac_slope, curvature * c.offset_spread**2, horizon)
    miss_per_move = c.response * math.sqrt(c.memory) * c.disturbance_radius / (1 - c.decay_rate)
    return outer + inner + (mismatch_price + c.state_slope) * miss_per_move * 4 * dac_diameter / math.sqrt(horizon)


def guarantee(constants: SystemConstants, trials: int, horizon: int, *, lookback: int | None = None) -> Guarantee:
    """The theory's settings for gradient descent at both levels of iGPC, and bounds on the regret.

    Args:
        constants: Of the system, its cost and its sets.
        trials: N.
        horizon: T.
        lookback: S. By default ⌈ln T / (2δ)⌉, with δ = 1 − ρ.
    """
    if not isinstance(constants, SystemConstants):
        raise InputError(
            f"guarantee needs SystemConstants, not {constants!r:.80}. "
            "If they come from check_assumptions, its status says what is missing"
        )
    c, trials, horizon = constants, count(trials, "trials"), count(horizon, "horizon")
    lookback = lookback_for(horizon, c.decay_rate) if lookback is None else count(lookback, "lookback")

    # The inner loss is taken at a replayed state. Each unit by which that misses the real one costs `mismatch_price`.
    mismatch_price = c.smoothness * c.offset_spread * math.hypot(1, c.response)
    # It misses because M has moved, by this much for each unit of step size, and because the replay is cut short.
    drift = c.response * c.memory * c.disturbance_radius**2 * c.plan_slope / (1 - c.decay_rate)
    forgotten = mismatch_price * c.state_radius + c.response * c.offset_spread * c.state_slope

    dac_distance = c.dac_radius * math.sqrt(c.memory * min(c.dx, c.du))
    outer_step, outer = _tuned(c.plan_distance, c.plan_slope, trials)
    inner_step, inner = _tuned(
        dac_distance, math.sqrt(c.dac_slope**2 + 2 * drift * (mismatch_price + c.state_slope)), horizon
    )
    return Guarantee(
        outer_step=horizon * outer_step,  # ∇J is the summed cost's gradient over T
        inner_step=inner_step,
        lookback=lookback,
        outer=outer,
        inner=inner,
        truncation=forgotten * c.decay_rate**lookback if lookback < horizon - 1 else 0.0,
        default_bound=_default_bound(c, dac_distance, mismatch_price, trials, horizon),
    )
