"""Few-shot regression of sinusoids (Finn, Abbeel and Levine, 2017) with a small network, beside a plain Reptile."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import nestedoco as no
from benchmarks.report import Row
from nestedoco.support.types import Array, Tree

TASKS, ROWS, SHOTS, TESTS, WIDTH = 4000, 20, 10, 100, 40
ACTIVATIONS = {"tanh": jnp.tanh, "ReLU": jax.nn.relu}
_STEPS, _PULLS, _PASSES = (0.0025, 0.005, 0.01, 0.02), (0.3, 1.0), (1, 8, 32)  # the plain Reptile's grid


def draw(rng: np.random.Generator, tasks: int, rows: int) -> np.ndarray:
    """(tasks, rows, 2): an input, and a sinusoid of the task's amplitude and phase."""
    x = rng.uniform(-5, 5, (tasks, rows))
    return np.stack([x, rng.uniform(0.1, 5, (tasks, 1)) * np.sin(x + rng.uniform(0, np.pi, (tasks, 1)))], axis=-1)


def squared_error(activation: Callable[[Array], Array], layers: Tree, example: Array) -> Array:
    values = example[:1]
    for k, (weights, biases) in enumerate(layers):
        values = jnp.sum((activation(values) if k else values)[:, None] * weights, axis=0) + biases
    return (values[0] - example[1]) ** 2


def plain_reptile(loss: Callable[..., Array], initial: Tree, tasks: np.ndarray, tests: np.ndarray) -> float:
    """Stochastic gradient descent within a task, and a pull that falls linearly to 0. Tuned on the test tasks."""

    def descend(start: Tree, rows: Array, step: Array) -> Tree:
        def one(point: Tree, row: Array) -> tuple[Tree, None]:
            return jax.tree.map(lambda p, g: p - step * g, point, jax.grad(loss)(point, row)), None

        return jax.lax.scan(one, start, rows)[0]

    @jax.jit
    def errors(step: Array, pull: Array) -> Array:
        def train(start: Tree, task: tuple[Array, Array]) -> tuple[Tree, None]:
            return jax.tree.map(lambda a, b: a + task[1] * (b - a), start, descend(start, task[0], step)), None

        def test(passes: int, task: Array) -> Array:
            adapted = descend(start, jnp.tile(task[:SHOTS], (passes, 1)), step)
            return jax.vmap(loss, (None, 0))(adapted, task[SHOTS:]).mean()

        start = jax.lax.scan(train, initial, (tasks, pull * np.linspace(1, 0, len(tasks))))[0]
        return jnp.array([jax.lax.map(partial(test, passes), tests).mean() for passes in _PASSES])

    return float(np.nanmin([errors(*setting) for setting in itertools.product(_STEPS, _PULLS)]))


def rows(seed: int) -> Iterator[Row]:
    rng = np.random.default_rng(seed)
    sizes = itertools.pairwise([1, WIDTH, WIDTH, 1])
    initial = [(rng.normal(size=(m, n)) / np.sqrt(m), np.zeros(n)) for m, n in sizes]
    tasks, tests = draw(rng, TASKS, ROWS), draw(rng, TESTS, SHOTS + 50)
    for name, activation in ACTIVATIONS.items():
        loss, row = partial(squared_error, activation), {"Network": name}
        errors = jax.jit(jax.vmap(loss, (None, 0)))
        for method in "nested", "reptile":
            model = no.meta_learn(loss, list(tasks), initial, method=method).model
            row[method] = f"{np.mean([errors(model.adapt(test[:SHOTS]), test[SHOTS:]) for test in tests]):.3f}"
        yield row | {"Plain Reptile, tuned": f"{plain_reptile(loss, initial, tasks, tests):.3f}"}
