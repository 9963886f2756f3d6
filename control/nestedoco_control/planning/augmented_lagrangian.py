"""Constraints and rate limits, by the method of multipliers around iLQR's steps.

As in AL-iLQR (Howell, Jackson and Manchester, 2019), each round descends on the cost plus a penalty, and then updates
the multipliers and stiffens the penalty. Here it also lowers the barrier that smooths the penalty, and the curvature
comes from estimates of the forces, as in a primal-dual interior method (Nocedal and Wright, 2006, chapter 19). The
iterations then hardly depend on how many constraints bind. Limits stay inside the backward pass.

Each penalty is a pure number, the stiffness, over that constraint's compliance, so no units matter.
"""

from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import finite, ratio
from nestedoco.numerics.tracing import Node, select
from nestedoco.support.types import Array, Tree
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import Improvement, LQProblem, backward_pass, differentiate
from nestedoco_control.planning.compliance import compliances, keeping_close, regulator
from nestedoco_control.planning.descent import (
    ITERATION_LIMIT,
    NOT_FINITE,
    RUNNING,
    STATIONARY,
    Breach,
    Descent,
    Search,
    begin,
    is_better,
    is_within,
    step,
    tested,
)
from nestedoco_control.planning.penalty import (
    Parabola,
    Penalty,
    convex_curvature,
    gradients,
    inequalities_along,
    pushed,
    relaxed,
)
from nestedoco_control.planning.trajectory import Policy, Trajectory, constraint_values, mean_cost, rollout, stage_costs

ROUNDS = 1000  # no limit: the stiffness runs out first
_PRECISION = 1e-7  # of the cost, as a share; and of a constraint, both as a share of its size and in its own units
_ROUGH = 1e-4  # the precision of the rates in a compromise. The last rollout clips what is left
_FIRST_STIFFNESS = 100.0  # a force that is worth the whole cost then breaks a constraint by a hundredth of its size
_FIRST_ACCURACY = 0.3  # a high barrier lets the first steps find which constraints bind
_GROWTH = 10.0  # of the stiffness and the accuracy in each round: the usual choice in both methods
_RATE_STIFFNESS = 10.0  # times that of the constraints, since a ramp's rates give way in series
_MEASURED = 3  # rounds after which compliances are measured. Later the path hardly moves
_CENTRED = 3.0  # a round ends when no more is left to gain than this many times its barrier costs
_LEAST_KEPT = 0.1  # of a force's estimate in one iteration, which keeps it positive
_STRETCHES = 0.5, 16.0  # the least and the most of a step
_PRICE_SHARE = 0.01  # of the violations' price that counts as cost in stopping, lest a compromise be polished for ever


class _Round(NamedTuple):
    """Round 0 takes no step but to close gaps. It is there to measure the constraints."""

    number: Array
    penalty: Penalty
    compliances: Array
    budget: Array  # the size of the summed cost
    stiffness: Array
    accuracy: Array  # the share of the budget that the barrier may cost
    yielding: Array  # whether the constraints are pressed no harder, though the rates still are

    @property
    def sizes(self) -> Array:
        """How far each inequality can be moved for about the whole cost."""
        return jnp.sqrt(self.compliances * self.budget)


class _Approximation(NamedTuple):
    own: LQProblem  # without the penalty
    gradients: Array  # of the inequalities
    local: LQProblem
    better: Improvement


class _State(NamedTuple):
    search: Search
    round: _Round
    values: Array  # of the inequalities, along the search's path
    duals: Array  # estimates of the forces
    stretch: Array  # of the next step
    approximation: _Approximation

    @property
    def parabola(self) -> Parabola:
        """The penalty's gradient, with the curvature that it will have once the forces are as estimated."""
        penalty, active = self.round.penalty, self.round.number > 0
        slacks, forces = penalty.balance(self.values)
        duals = jnp.where(self.duals > 0, self.duals, forces)
        return Parabola(self.values, *select(active, (forces, duals / (slacks + duals / penalty.weights)), (0.0, 0.0)))


def _eps() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _finest() -> float:
    """The best precision, as a share: in float32, what a sum over the steps can still resolve."""
    return max(_PRECISION, 500 * _eps())


def _most_stiffness() -> float:
    """That which leaves a quarter of the backward pass's digits to the cost itself."""
    return _eps() ** -0.75


def _hopeless_price() -> float:
    """Constraints count as infeasible if keeping them would multiply the cost by this: two million, in float64."""
    return _eps() ** -0.4


def _stretched(better: Improvement, stretch: Array) -> Improvement:
    parts = "steps", "linear_term", "quadratic_term"
    return better._replace(**{part: stretch * getattr(better, part) for part in parts})


def _best_length(length: Array, slope: Array, change: Array) -> Array:
    """The length that would have been best for the last step, which the next one tries (Barzilai and Borwein, 1988).

    Forces make the dynamics' curvature matter. Without it, iLQR's steps are too short or too long time after time.
    """
    return jnp.clip(ratio(-slope * length**2, 2 * (change - slope * length), 1.0), *_STRETCHES)


@attrs.frozen(eq=False)
class _Solver(Node):
    problem: Problem
    is_rate: Array  # for each inequality
    max_iterations: Array
    precision: Array
    rounds: Array
    guarded: bool

    def approximate(self, search: Search, parabola: Parabola) -> _Approximation:
        path = search.path
        own = differentiate(relaxed(self.problem, None), path.states, path.actions, False, self.guarded)
        slopes, hessians = gradients(self.problem, path), convex_curvature(self.problem, path, parabola.forces)
        local = pushed(own, slopes, parabola.forces, parabola.curvatures, hessians)
        return _Approximation(own, slopes, local, backward_pass(local, search.damping))

    def unpenalised(self, state: _State, budget: Array) -> tuple[LQProblem, Array]:
        """The problem of keeping close to the path, and the inequalities' gradients, on the problem's own state."""
        (own, slopes, *_), problem = state.approximation, self.problem
        slopes = jnp.concatenate([slopes[..., : problem.dx], slopes[..., -problem.du :]], axis=-1)
        return keeping_close(problem, state.search.path, own, budget), slopes

    def measured(self, state: _State, budget: Array) -> Array:
        """Each inequality's compliance, at the step at which it is greatest."""
        worst = finite(state.values.max(axis=0))
        linear = jnp.where(state.values > -jnp.inf, compliances(*self.unpenalised(state, budget)), 0.0).max(axis=0)
        # A gradient may vanish at the first guess, or far from the edge. The distance to the edge is then the size.
        compliance = linear + ((state.round.number == 0) | (worst < 0) | (linear <= 0)) * worst**2 / budget
        return jnp.where(compliance > 0, compliance, 1 / budget)

    def price(self, state: _State) -> Array:
        """Forces times violations: by weak duality, about the least that keeping the constraints would add."""
        return jnp.sum(jnp.where(self.is_rate, 0.0, state.duals * jnp.maximum(state.values, 0)))

    def next_round(self, state: _State) -> _State:
        problem, now, (states, actions, _) = self.problem, state.round, state.search.path
        own, measuring = states[:, : problem.dx], now.number < _MEASURED
        budget = jnp.abs(stage_costs(problem, own[:-1], actions)).sum() + jnp.abs(problem.final_cost(own[-1]))
        budget = jnp.where(budget > 0, budget, 1.0)
        compliance = jax.lax.cond(measuring, lambda: self.measured(state, budget), lambda: now.compliances)
        stiffness, accuracy = now.stiffness * _GROWTH, jnp.maximum(now.accuracy / _GROWTH, self.precision)
        futile = ~measuring & (self.price(state) > _hopeless_price() * budget)
        yielding = now.yielding | futile | (now.number >= self.rounds)
        weights = jnp.minimum(stiffness * jnp.where(self.is_rate, _RATE_STIFFNESS, 1), _most_stiffness()) / compliance
        multipliers, weights = select(yielding & ~self.is_rate, now.penalty[:2], (state.duals, weights))
        barrier = accuracy * budget / jnp.maximum(jnp.sum(state.values > -jnp.inf), 1)
        penalty = Penalty(multipliers, weights, barrier, _finest() * jnp.sqrt(compliance * budget))
        path = Trajectory(states, actions, mean_cost(relaxed(problem, penalty), states, actions))
        now = _Round(now.number + 1, penalty, compliance, budget, stiffness, accuracy, yielding)
        return state._replace(search=state.search._replace(path=path), round=now)

    def are_held(self, values: Array, now: _Round) -> Array:
        """Whether the inequalities hold as well as they are going to."""
        strictly = jnp.minimum(now.penalty.margins, _PRECISION) + (self.precision - _finest()) * now.sizes
        loosely = jnp.where(self.is_rate, _ROUGH * now.sizes, jnp.inf)
        allowed = jnp.where(now.yielding, loosely, strictly)
        return (values <= allowed).all() | (now.stiffness >= _most_stiffness())

    def iterate(self, state: _State, parabola: Parabola, approximation: _Approximation) -> _State:
        before, now, (*_, local, better) = state.search, state.round, approximation
        active, last = now.number > 0, now.accuracy <= self.precision
        rounding = jnp.where(active, 100 * _eps() * jnp.abs(before.path.cost), jnp.inf)
        stake = (now.budget + _PRICE_SHARE * self.price(state)) / self.problem.horizon
        centred = is_within(jnp.maximum(jnp.where(last, 1, _CENTRED) * now.accuracy * stake, rounding), before, better)

        merit, stretched = relaxed(self.problem, now.penalty, 1.0 * active), _stretched(better, state.stretch)
        search, share = step(merit, before, local, stretched, rounding, self.max_iterations, self.guarded)
        length, values = share * state.stretch, inequalities_along(self.problem, search.path)
        best = _best_length(length, better.linear_term, search.path.cost - before.path.cost)
        # The forces take their whole Newton step, however short the actions' was.
        duals = parabola.forces + parabola.curvatures * ratio(finite(values - state.values), length)
        duals = jnp.maximum(duals, _LEAST_KEPT * state.duals)

        done, rested = centred & active & last & self.are_held(values, now), search.code == STATIONARY
        going = jnp.where(search.iterations >= self.max_iterations, ITERATION_LIMIT, RUNNING)
        code = jnp.select([done, rested], [STATIONARY, going], search.code)
        search = search._replace(code=code, damping=jnp.where(rested, before.damping, search.damping))
        state = _State(search, now, values, duals, jnp.where(centred, 1.0, best), approximation)
        return jax.lax.cond(centred & ~done, lambda: self.next_round(state), lambda: state)

    def conclude(self, state: _State) -> Descent:
        """The plan on the problem itself. In its gains, a constraint that binds is only as stiff as the cost."""
        problem, now, approximation = self.problem, state.round, state.approximation
        parabola = state.parabola._replace(forces=state.duals)
        end = tested(relaxed(problem, parabola), Descent(state.search, approximation.local, approximation.better)).end
        local, slopes = self.unpenalised(state, now.budget)
        binding = (parabola.curvatures * now.compliances > 1) & ~self.is_rate
        local = pushed(local, slopes, 0 * state.duals, binding / now.compliances)
        better = regulator(local)
        path = rollout(problem, Policy(end.path.states[:-1, : problem.dx], end.path.actions, better.gains))
        code = jnp.where(jnp.isfinite(path.cost + end.path.cost), end.code, NOT_FINITE)
        path = Trajectory(finite(path.states), finite(path.actions), jnp.where(code == NOT_FINITE, jnp.inf, path.cost))
        end = end._replace(path=path, gains=better.gains, code=code)
        if problem.constraints is not None:
            values = finite(constraint_values(problem, path.states, path.actions))
            shares = values / now.sizes[: values.shape[1]]
            at = jnp.unravel_index(jnp.argmax(shares), shares.shape)
            broken = shares[at] > self.precision
            end = end._replace(breach=Breach(broken * values[at], broken * shares[at], *at))
        return Descent(end, local, better)

    def descend(self, start: Policy, resting: Array) -> Descent:
        """All the rounds, from the start's rollout; or, if `resting`, from a path that stays at x0."""
        problem, one = self.problem, jnp.ones(())
        zeros, ones = jnp.zeros((problem.horizon, len(self.is_rate))), jnp.ones(len(self.is_rate))
        levels = one * _FIRST_STIFFNESS / _GROWTH, one * _FIRST_ACCURACY * _GROWTH
        opening = _Round(jnp.array(0), Penalty(zeros, ones, one, ones), ones, one, *levels, jnp.array(False))
        merit = relaxed(problem, opening.penalty, 0.0)
        states, gains = (part @ jnp.eye(problem.dx, merit.dx) for part in (start.states, start.gains))
        search = begin(merit, Policy(states, start.actions, gains), resting)
        values = inequalities_along(problem, search.path)
        approximate = jax.jit(lambda *at: self.approximate(*at))  # asking for its shapes then traces it only once
        blank = jax.tree.map(jnp.zeros_like, approximate.eval_shape(search, Parabola(values, zeros, zeros)))

        def iterate(state: _State) -> _State:
            return self.iterate(state, parabola := state.parabola, approximate(state.search, parabola))

        first = _State(search, opening, values, zeros, one, blank)
        return self.conclude(jax.lax.while_loop(lambda state: state.search.code == RUNNING, iterate, first))


def descend_within_constraints(
    problem: Problem, start: Policy, max_iterations: Array, tolerance: Array, rounds: Array, guarded: bool
) -> Descent:
    """Rounds of descent, until the constraints hold or cannot. After `rounds` of them, they are pressed no harder."""
    count = jax.eval_shape(problem.constraint_values, jnp.zeros(problem.dx), jnp.zeros(problem.du), jnp.array(0)).size
    is_rate = np.arange(count + 2 * problem.du * (problem.rate_limits is not None)) >= count
    precision, rounds = jnp.maximum(tolerance, _finest()), jnp.maximum(rounds, 1)

    @jax.jit  # so that asking for its shapes does not trace it again
    def descend(used: Array, resting: Array) -> Descent:
        return _Solver(problem, is_rate, max_iterations - used, precision, rounds, guarded).descend(start, resting)

    if not count:
        return descend(jnp.array(0), jnp.array(False))

    # A first guess under which a pole falls over may lead to no feasible plan, though keeping it up would.
    def attempt(state: tuple[Descent, Array]) -> tuple[Descent, Array]:
        best, tries = state
        found = descend(best.end.iterations, tries > 0)
        iterations = best.end.iterations + found.end.iterations
        best = select((tries == 0) | is_better(found.end, best.end, precision), found, best)
        return best._replace(end=best.end._replace(iterations=iterations)), tries + 1

    def going(state: tuple[Tree, Array]) -> Array:
        end, tries = state[0].end, state[1]
        broken = (end.breach.share > 0) & (end.iterations < max_iterations) & (rounds >= ROUNDS)
        return (tries == 0) | ((tries == 1) & broken)

    blank = jax.tree.map(jnp.zeros_like, descend.eval_shape(jnp.array(0), jnp.array(False)))
    return jax.lax.while_loop(going, attempt, (blank, jnp.array(0)))[0]
