"""The feedback about a plan, chosen by how it does in closed loop on plants drawn from the posterior."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import compiled, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.acceptance import NEGLIGIBLE, SAME
from nestedoco_control.methods.adaptive.game import NO_GATE, FilteredPlan, FilterGame
from nestedoco_control.methods.adaptive.identification.latent import LatentModel
from nestedoco_control.methods.adaptive.identification.posterior import Draws, Posterior
from nestedoco_control.methods.adaptive.identification.regression import SIGNIFICANCE, SMALL
from nestedoco_control.methods.adaptive.margins import Exposure, Tightening, resolution, values_along
from nestedoco_control.modelling.expansion import limiting
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.planning.backward_pass import LQProblem, linearise
from nestedoco_control.planning.observer import Observer, kalman_gains
from nestedoco_control.planning.trajectory import Policy, Trajectory, constraint_values, mean_cost
from nestedoco_control.trials import gpc
from nestedoco_control.trials.game import NominalPlan
from nestedoco_control.trials.method import damped_step

T = TypeVar("T")

_SOFTNESSES = 0.0, 1.0, 8.0, 64.0  # each about halves the loop's bandwidth
_ALERTNESSES = 1e6, 1e3, 30.0, 1.0  # from a filter that trusts its sensors alone to the Kalman filter
_BATCHES = 4  # of draws for a spread: 16 pairs know it to within a fifth


class Design(NamedTuple):
    softness: float = 0.0  # the damping of the backward pass, which lowers the gains
    alertness: float = 1.0  # the process noise that the filter allows for, in that which is expected
    gains: Array = None  # on the problem's state, in place of the backward pass's
    weights: Array = None  # GPC's, if it is on
    guarded: bool = False
    filtered: bool = True  # or else the gains act on the state as it is measured


def first_adequate(options: Iterable[T], cost: Callable[[T], float]) -> T:
    """The first option that does all but as well as the best."""
    if len(options := list(options)) == 1:
        return options[0]
    costs = np.array([cost(option) for option in options])
    return options[np.argmax(costs <= costs.min() + SAME * abs(costs.min()))]


def _designs(alertness: float, proven: Array) -> list[Design]:
    """From firm to soft. The best trial's gains come last, for a model that fits the trials with wrong Jacobians."""
    return [*(Design(softness, alertness) for softness in _SOFTNESSES), Design(0.0, alertness, proven)]


def _unfiltered(plan: FilteredPlan) -> FilteredPlan:
    gains = np.zeros_like(plan.latent.policy.gains)
    gains[..., : plan.policy.gains.shape[-1]] = plan.policy.gains
    latent = plan.latent._replace(policy=attrs.evolve(plan.latent.policy, gains=gains))
    trusting = np.broadcast_to(np.eye(*plan.observer.shape[1:]), plan.observer.shape)
    return plan._replace(latent=latent, observer=trusting, gates=NO_GATE + plan.gates)


class Outcomes(NamedTuple):
    costs: Array
    constraints: Array  # (draws, T, constraints), as they would be measured
    gpc_losses: Array  # their gradient above their curvature, summed over all draws


@compiled
def _closed_loop(game: FilterGame, play: FilteredPlan, weights: Array, model: LatentModel, draws: Draws) -> Outcomes:
    """A trial on each draw, under fixed GPC weights."""
    problem = model.problem

    def trial(draw: Draws) -> Outcomes:
        plant = attrs.evolve(model, parameters=draw.parameters, offsets=draw.offsets, start=draw.start)

        def step(carry: tuple, error: Array) -> tuple[tuple, tuple[Array, ...]]:
            (world, state, total), t = carry, carry[0].t
            u = game.action(world, play, weights)
            after = plant(state, u, t)
            world, _, feedback = game.round(world, play, weights, (u, plant.output(after, t + 1) + error), True)
            total += jnp.vstack(jax.tree.leaves(feedback.quadratic))
            return (world, after, total), (after, u)

        start = plant.first_state((len(play.start) - model.size) // model.problem.du)
        world = game.start(game.begin(play, 0), play, plant.output(start, jnp.zeros((), int)) + draw.errors[0])
        nothing = jnp.zeros((weights.size + 1, weights.size))
        (*_, total), (states, actions) = jax.lax.scan(step, (world, start, nothing), draw.errors[1:])
        states = jnp.vstack([start, states])[:, : problem.dx]
        read = states + draw.errors if problem.measure is None else states
        return Outcomes(mean_cost(problem, states, actions), constraint_values(problem, read, actions), total)

    costs, values, totals = jax.lax.map(trial, draws)
    return Outcomes(costs, values, jnp.sum(jnp.where(jnp.isfinite(totals), totals, 0.0), axis=0))


@compiled
def _expansion(game: FilterGame, model: LatentModel, draws: Draws, path: Trajectory) -> tuple[Array, ...]:
    """Along a path: the drive, the problem's own part and its Jacobians, the output's, and the variance of the rest."""
    size, steps, points = path.states.shape[1], jnp.arange(len(path.states)), (path.states[:-1], path.actions)
    origin = jnp.zeros(size + model.problem.du)
    drive = jax.jacfwd(lambda v: model.drive(v[:size], model.recent(v[:size], v[size:])))(origin)

    def own(x: Array, u: Array) -> tuple[Array, ...]:
        with_value = jax.jacfwd(lambda *at: (game.modelled(drive, *at),) * 2, (0, 1), has_aux=True)
        return jax.vmap(with_value)(x, u, steps[:-1])

    drawn = jax.vmap(lambda p: jax.vmap(attrs.evolve(model, parameters=p))(*points, steps[:-1]))(draws.parameters)
    C = limiting(lambda states: jax.vmap(jax.jacfwd(model.output))(states, steps), path.states)
    return drive, *limiting(own, *points), C, jnp.nan_to_num(drawn.var(axis=0))


@attrs.frozen(eq=False)
class Loop:
    """Feedback about one path on the fitted model."""

    game: FilterGame
    posterior: Posterior
    path: Trajectory
    draws: Draws
    local: LQProblem
    expansion: tuple[Array, ...]

    @classmethod
    def about(cls, game: FilterGame, posterior: Posterior, path: Trajectory) -> "Loop":
        draws, local = posterior.draws(path), to_numpy(linearise(posterior.problem, path.states, path.actions))
        return cls(game, posterior, path, draws, local, to_numpy(_expansion(game, posterior.model, draws, path)))

    @functools.cached_property
    def constraints(self) -> np.ndarray:
        return values_along(self.game.problem, self.path.states, self.path.actions)

    def _filter(self, alertness: float) -> Observer:
        (*_, C, variances), posterior = self.expansion, self.posterior
        process = np.pad(variances, ((1, 0), (0, 0)))
        process[:, : self.game.problem.dx] += posterior.process_variances(self.path)
        process = alertness * process[..., None] * np.eye(process.shape[1])
        return Observer(*map(np.nan_to_num, to_numpy(kalman_gains(self.local.A, C, process, posterior.noise.sensor))))

    def plan(self, design: Design) -> FilteredPlan:
        (drive, (A, B), modelled, *_), (states, actions, cost), model = self.expansion, self.path, self.posterior.model
        local, better, dx = self.local, damped_step(self.local, design.softness), model.problem.dx
        if design.gains is not None:
            better = better._replace(gains=design.gains @ np.eye(dx, states.shape[1]))
        tables = to_numpy(gpc.tables(local, better, cost, np.bool(design.weights is not None)))
        error, by_state, by_action = map(np.nan_to_num, (states[1:] - modelled, local.A - A, local.B - B))
        latent = NominalPlan(Policy(states[:-1], actions, better.gains), error, by_state, by_action, tables)
        observer, spiking = self._filter(design.alertness), self.posterior.has_outliers
        deviations = (self._filter(1.0) if spiking.any() else observer).deviations
        gates = np.where(spiking, 2 * SIGNIFICANCE * deviations + SMALL**2 * model.units.output, NO_GATE)
        sensors = np.stack([1 + model.parameters.sensor_gain, model.parameters.sensor_offset * model.units.output])
        static = Policy(states[:-1, :dx], actions, better.gains[..., :dx] * (hidden_size(model.problem) == 0))
        rest = drive, sensors, observer.gains, gates, np.float64(design.guarded), np.zeros_like(self.constraints)
        plan = FilteredPlan(static, latent, states[0], *rest)
        return plan if design.filtered else _unfiltered(plan)

    def run(self, plan: FilteredPlan, weights: Array = None, draws: Draws | None = None) -> Outcomes:
        weights = np.zeros(gpc.WEIGHTS.size) if weights is None else weights
        return to_numpy(_closed_loop(self.game, plan, weights, self.posterior.model, draws or self.draws))

    def expected_cost(self, design: Design) -> float:
        return self.run(self.plan(design), design.weights).costs.mean()

    def _merit(self, design: Design) -> float:
        """At a constraint, J varies with the constraint's value; and margins will cost some deviations of that."""
        costs = self.run(self.plan(design), design.weights).costs
        return costs.mean() + (SIGNIFICANCE * np.nan_to_num(costs.std()) if self.constraints.size else 0)

    def exposure(self, design: Design, tightening: Tightening) -> Exposure:
        plan, more = self.plan(design), (self.posterior.draws(self.path, batch) for batch in range(1, _BATCHES))
        drawn = [self.run(plan, design.weights, draws).constraints for draws in (self.draws, *more)]
        units = self.posterior.model.units
        least = resolution(self.game.problem, *self.path[:2], np.concatenate([units.state, units.action]))
        return tightening.exposure(self.constraints, np.concatenate(drawn), least)

    def _with_gpc(self, design: Design) -> Design:
        """GPC, as far as it pays."""
        sums = self.run(self.plan(design._replace(weights=0))).gpc_losses
        weights = gpc.WEIGHTS.project(-np.linalg.lstsq(sums[1:], sums[0])[0].reshape(gpc.WEIGHTS.center.shape)).ravel()
        trusted, guarded = design._replace(weights=weights), design._replace(weights=gpc.STEADY, guarded=True)
        margin = SIGNIFICANCE * NEGLIGIBLE * abs(without := self._merit(design))
        if self._merit(trusted) < without - margin:
            return trusted
        # No trial has shown its worth, but the next may bring a new load. These weights are bolder than a learner's.
        return guarded if self._merit(guarded) <= without + SMALL * abs(without) else design

    def best_design(self, proven: Array, with_gpc: bool) -> Design:
        """The firmest gains that the draws bear, the filter that best suits them, and GPC."""
        # Where the state is measured, an alert filter is the safer against what no trial has shown.
        alert = self.game.problem.measure is None and not self.posterior.has_outliers.any()
        order = _ALERTNESSES if alert else _ALERTNESSES[::-1]
        design = first_adequate(_designs(order[0], proven), self._merit)
        design = first_adequate((design._replace(alertness=value) for value in order), self._merit)
        if not with_gpc:
            return design
        # Under gusts, other gains may have won only by doing GPC's work.
        rivals = [design] if design.gains is None else [design._replace(gains=None), design]
        return first_adequate(map(self._with_gpc, rivals), self._merit)

    def static_design(self, proven: Array) -> Design:
        """The firmest gains that the draws bear without a filter, for a machine that runs the policy by itself."""
        return first_adequate((design._replace(filtered=False) for design in _designs(1.0, proven)), self._merit)
