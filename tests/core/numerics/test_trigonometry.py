import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.trigonometry import with_stored_sines


def test_stored_sines_change_no_value():
    def derivatives(x):
        return {"value": jnp.cos(x), "slope": jax.vmap(jax.grad(jax.jit(jnp.cos)))(x)}

    x = jnp.array([0.0, 1.0, -40.0, np.inf, np.nan])
    stored = jax.jit(lambda x: with_stored_sines(derivatives, x))(x)
    jax.tree.map(np.testing.assert_array_equal, stored, derivatives(x))
