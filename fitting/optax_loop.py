"""Your own optax loop on any fit file.

Usage: python optax_loop.py FIT
"""

import sys

import jax
import jax.numpy as jnp
import optax

import jaxqc3

fit = jaxqc3.load_fit(sys.argv[1])
start = fit.start

# optax wants parameters of order one. In z, the Gauss-Newton matrix of χ² is the identity.
jacobian = jax.jacfwd(fit.residuals)(start)
axes = jnp.linalg.inv(jnp.linalg.qr(jnp.stack([jacobian[name] for name in fit.names], 1), "r"))


def parameters(z):
    return {name: start[name] + step for name, step in zip(fit.names, axes @ z, strict=True)}


value_and_grad = jax.value_and_grad(lambda z: fit.chi2(parameters(z)) / 2)
optimizer = optax.lbfgs(linesearch=None)
z = jnp.zeros(len(fit.names))
state, (value, grad) = optimizer.init(z), value_and_grad(z)
for _ in range(200):
    if jnp.linalg.norm(grad) < 1e-3:
        break
    update, state = optimizer.update(grad, state, z)
    for _ in range(30):  # χ² is +inf where a level is lost, so such a step is shortened too
        if (trial := value_and_grad(z + update))[0] < value:
            z, (value, grad) = z + update, trial
            break
        update = update / 2
else:
    sys.exit("not converged")

print(f"chi2 = {2 * value:.3f}")
for name, x in parameters(z).items():
    print(f"{name} = {x:.6g}")
