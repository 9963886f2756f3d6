"""What a saved controller holds: its arrays by name, and enough to recognise its problem and its method."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.snapshots import Snapshot, is_array
from nestedoco.numerics.tracing import Node, compiled, to_numpy
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array, Tree
from nestedoco_control.methods.adaptive.errors.gaussian_process import GaussianProcess
from nestedoco_control.methods.registry import METHODS
from nestedoco_control.modelling.outputs import is_estimated
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.trials.method import Method

KIND = "controller"
_LISTED = 64  # a larger array among a method's options is recorded by its shape


def _names(tree: Tree, name: str) -> Iterator[str]:
    """The leaves' key paths. JAX would number an attrs value's fields, and numbers shift when one is added."""
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, Node)):
        here = name + jax.tree_util.keystr(path)
        if isinstance(leaf, Node):
            for field, child in attrs.asdict(leaf, recurse=False).items():  # type: ignore[arg-type]
                yield from _names(child, f"{here}.{field}")
        else:
            yield here


def named_arrays(tree: Tree, name: str) -> dict[str, np.ndarray]:
    return dict(zip(_names(tree, name), map(np.asarray, jax.tree.leaves(tree)), strict=True))


def restore(like: Tree, name: str, arrays: Mapping[str, np.ndarray]) -> Tree:
    """Undo `named_arrays`, for a tree of a known form."""
    leaves = []
    for key, blank in named_arrays(like, name).items():
        if key not in arrays or arrays[key].shape != blank.shape:
            raise InputError(f"it holds no {key} of shape {blank.shape}, which this method needs")
        leaves.append(arrays[key].astype(blank.dtype)[()])
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _sizes(problem: Problem) -> dict[str, int]:
    return {
        "horizon": problem.horizon,
        "number of actions": problem.du,
        "number of measurements": problem.dy,
        "number of states": problem.dx,
    }


@compiled
def _probe(problem: Problem, states: Array, actions: Array) -> dict[str, Array]:
    steps = jnp.arange(len(states)) % (len(states) // 2)
    low, high = problem.limits or (jnp.full(problem.du, -jnp.inf), jnp.full(problem.du, jnp.inf))
    costs = jax.vmap(problem.stage_cost)(states, actions, steps), jax.vmap(problem.final_cost)(states)
    cost, final = (jnp.sign(cost) * jnp.sqrt(jnp.abs(cost)) for cost in costs)  # on the scale of the states
    model = jax.vmap(problem.advance)(states, actions, steps)
    probes = {
        "start": problem.x0,
        "limits": jnp.stack([low, high]),
        "model": model,
        "cost": cost,
        "terminal cost": final,
    }
    if is_estimated(problem):
        probes["measure"] = jax.vmap(problem.output)(states, steps)
    if problem.constraints is not None:
        probes["constraints"] = jax.vmap(problem.constraint_values)(states, actions, steps)
    if problem.rate_limits is not None:
        probes["rate limits"] = jnp.stack(problem.rate_limits)
    return probes


def describe_problem(problem: Problem) -> tuple[dict[str, int], dict[str, np.ndarray]]:
    """Its sizes, and its values at each step: at the start, where small references show, and at a random point."""
    rng = np.random.default_rng(0)
    states, actions = (
        np.concatenate([point, point + 0.1 * (1 + np.abs(point)) * rng.normal(size=point.shape)])
        for point in (np.tile(problem.x0, (problem.horizon, 1)), np.asarray(problem.u_init))
    )
    probes = {"states": states, "actions": actions, **to_numpy(_probe(problem, states, actions))}
    return _sizes(problem), {f"problem.{name}": values for name, values in probes.items()}


def _require_sizes(problem: Problem, sizes: Mapping[str, int]) -> None:
    for name, size in _sizes(problem).items():
        if sizes[name] != size:
            raise InputError(f"it belongs to another problem: its {name} is {sizes[name]}, not {size}")


def _require_same(name: str, now: np.ndarray | None, then: np.ndarray | None) -> None:
    """Refuse a part that only one problem has, or that differs by more than another machine's rounding would."""
    if now is not None and then is not None and now.shape == then.shape:
        scale = np.abs(np.nan_to_num(then, posinf=0, neginf=0)).max(axis=0)
        if np.isclose(now, then, rtol=1e-7, atol=1e-11 * scale, equal_nan=True).all():
            return
    if now is not None or then is not None:
        raise InputError(f"it belongs to another problem, which differs in its {name}")


def require_problem(problem: Problem, sizes: Mapping[str, int], arrays: Mapping[str, np.ndarray]) -> None:
    _require_sizes(problem, sizes)
    probes = to_numpy(_probe(problem, arrays["problem.states"], arrays["problem.actions"]))
    for name in ("measure", "constraints", "rate limits", *probes):  # a problem may lack the first three
        _require_same(name, probes.get(name), arrays.get(f"problem.{name}"))


def require_machine(problem: Problem, sizes: Mapping[str, int], arrays: Mapping[str, np.ndarray]) -> None:
    """Refuse a problem with another model or other sensors, at the steps that both have. Its task may differ."""
    _require_sizes(problem, {**sizes, "horizon": problem.horizon})
    shared = np.tile(np.arange(sizes["horizon"]) < problem.horizon, 2)
    probes = to_numpy(_probe(problem, arrays["problem.states"][shared], arrays["problem.actions"][shared]))
    for name in "model", "measure":
        _require_same(name, probes.get(name), arrays[key][shared] if (key := f"problem.{name}") in arrays else None)


def is_of_another_task(problem: Problem, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bool:
    """Whether a state is of this problem's machine, but not of the problem."""

    def passes(check: Callable[..., None]) -> bool:
        try:
            check(problem, header["sizes"], arrays)
        except (InputError, KeyError):
            return False
        return True

    return passes(require_machine) and not passes(require_problem)


def describe(value: Any) -> Any:
    """A method and its options, in JSON's types. Of code, only the name of its class is kept."""
    value = value.__wrapped__ if isinstance(value, Snapshot) else value
    if attrs.has(type(value)):
        fields = (field for field in attrs.fields(type(value)) if field.init)
        return {"class": type(value).__name__, "options": {f.alias: describe(getattr(value, f.name)) for f in fields}}
    if is_array(value):
        return np.asarray(value).tolist() if value.size <= _LISTED else {"shape": list(value.shape)}
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    return value if value is None or isinstance(value, bool | int | float | str) else {"class": "code"}


def _agrees(then: Any, now: Any) -> bool:
    """Whether all that was recorded still holds. A later release may have more options."""
    if isinstance(then, dict):
        return isinstance(now, dict) and all(key in now and _agrees(item, now[key]) for key, item in then.items())
    if isinstance(then, list):
        return isinstance(now, list) and len(then) == len(now) and all(map(_agrees, then, now))
    if isinstance(then, float) and isinstance(now, float):
        return bool(np.isclose(then, now, rtol=1e-7, atol=0, equal_nan=True))
    return bool(then == now)


def _show(record: Mapping[str, Any]) -> str:
    options = (f"{key}={'…' if isinstance(v, dict | list) else v}" for key, v in record.get("options", {}).items())
    return f"{record['class']}({', '.join(options)})"


def _rebuild(record: Any) -> Any:
    """Undo `describe`. Raises KeyError for what is not built in, or was not recorded in full."""
    if not isinstance(record, dict):
        return record
    kinds: list[type] = [*METHODS.values(), GaussianProcess]
    built_in = {kind.__name__: kind for kind in kinds}
    return built_in[record["class"]](**{key: _rebuild(option) for key, option in record["options"].items()})


def saved_method(record: Mapping[str, Any], given: Method | None) -> Method:
    """The method that was recorded: the given one if it agrees, or else a built-in one made anew."""
    if given is not None:
        if not _agrees(record, describe(given)):
            raise InputError(f"it was learned with {_show(record)}, which differs from {_show(describe(given))}")
        return given
    try:
        return _rebuild(record)
    except KeyError:
        raise InputError(
            f"it was learned with {_show(record)}, whose code is not saved: give that method again"
        ) from None
