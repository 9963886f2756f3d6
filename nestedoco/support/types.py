"""The two type aliases that all packages share."""

from typing import Any, TypeAlias

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""
Tree: TypeAlias = Any
"""An array, or a pytree of arrays."""
