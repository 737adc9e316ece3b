"""Minimisers of a sum of squares. A trial step that loses a level is rejected and shortened."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqc3.arrays import Array
from jaxqc3.fitting.linear import decompose

Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Parameters (count, p), and which problems they belong to, to weighted residuals (count, n) and
their Jacobians (count, n, p). The residuals are NaN where a level is lost."""

_HALVINGS = 40
_RESTART = 15  # steps after which L-BFGS is scaled afresh


class Minimum(NamedTuple):
    """Where a minimiser stopped. For several problems, each field has a leading axis."""

    theta: Any
    converged: Any
    steps: Any


def distance(residuals: np.ndarray, jacobian: np.ndarray) -> float:
    """The Gauss–Newton estimate of the distance to the minimum, in standard deviations."""
    return float(np.linalg.norm(decompose(jacobian).u.T @ residuals))


def _better(old: tuple[np.ndarray, np.ndarray], new: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether χ² fell. Next to the minimum, where it changes by rounding, the gradient decides."""
    if not all(np.isfinite(part).all() for part in new):
        return False
    before, after = old[0] @ old[0], new[0] @ new[0]
    return after < before or (after < before + 1e-5 and distance(*new) < 0.9 * distance(*old))


def levenberg_marquardt(
    evaluate: Evaluate,
    start: np.ndarray,
    tolerance: float,
    max_steps: int,
    report: Callable[[int], None] = lambda step: None,
) -> Minimum:
    """Minimise independent problems side by side, from `start` (problems, p).

    A problem ends within `tolerance` standard deviations of its minimum, and takes that last step.
    """
    theta, count = np.array(start, dtype=float), len(start)
    residuals, jacobian = evaluate(theta, np.arange(count))
    scale = np.linalg.norm(jacobian, axis=1)
    damping, growth = np.full(count, 1e-6), np.full(count, 4.0)
    converged, steps = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    stalled = converged.copy()
    active = np.flatnonzero(np.isfinite(residuals).all(axis=1))
    for step in range(max_steps + 1):
        trials = []
        for i in active:
            parts = decompose(jacobian[i])
            along = parts.u.T @ residuals[i]
            if converged_now := np.linalg.norm(along) < tolerance:
                theta[i] -= parts.root @ along
            else:
                # Marquardt's scaling, by the largest response that each parameter has shown.
                scale[i] = np.maximum(scale[i], np.linalg.norm(jacobian[i], axis=0))
                penalty = np.sqrt(damping[i]) * scale[i][:, None] * parts.root
                system = np.vstack([np.eye(len(along)), penalty])
                wanted = np.concatenate([along, np.zeros(len(penalty))])
                trials.append(theta[i] - parts.root @ np.linalg.lstsq(system, wanted, rcond=0)[0])
            converged[i] = converged_now
        active = active[~converged[active]]
        if step == max_steps or not len(active):
            break
        for i, trial, *new in zip(active, trials, *evaluate(np.array(trials), active), strict=True):
            steps[i] += 1
            if _better((residuals[i], jacobian[i]), (new[0], new[1])):
                theta[i], (residuals[i], jacobian[i]) = trial, new
                damping[i], growth[i] = damping[i] / 8, 4.0
            else:
                stalled[i] = np.linalg.norm(jacobian[i] @ (trial - theta[i])) < 1e-3 * tolerance
                damping[i], growth[i] = max(damping[i], 1e-5) * growth[i], 2 * growth[i]
        active = active[(damping[active] < 1e60) & ~stalled[active]]
        report(step + 1)
    return Minimum(theta, converged, steps)


def with_optax(
    evaluate: Evaluate,
    chi2: Callable[[Array, Any], Array],
    constants: Any,
    optimizer: Any,
    start: np.ndarray,
    tolerance: float,
    max_steps: int,
    report: Callable[[int], None],
) -> Minimum:
    """Minimise with an optax optimiser, or with L-BFGS if `optimizer` is None.

    It sees parameters z in which χ² is round at the start and the minimum about one unit away.
    `chi2(theta, constants)` is traced only if the optimiser has a line search of its own.
    """
    import jax
    import optax

    own = optimizer is None
    optimizer = optax.with_extra_args_support(optax.lbfgs(linesearch=None) if own else optimizer)

    @jax.jit
    def propose(z: Array, state: Any, value: Array, grad: Array, frame: Any, constants: Any) -> Any:
        origin, axes, norm = frame

        def loss(z: Array) -> Array:
            return chi2(origin + axes @ z, constants) / norm

        return optimizer.update(grad, state, z, value=value, grad=grad, value_fn=loss)

    def at(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals, jacobian = evaluate(theta[None], np.zeros(1, dtype=int))
        return residuals[0], jacobian[0]

    theta, here, age = start, at(start), 0
    for step in range(max_steps):
        if (gap := distance(*here)) < tolerance:
            return Minimum(theta - decompose(here[1]).response @ here[0], True, step)
        if age == 0:
            root, size = decompose(here[1]).root, gap if own else max(gap, 1.0)
            frame = origin, axes, norm = theta, root * size, 2 * size**2
            z = np.zeros(root.shape[1])
            state = optimizer.init(jax.numpy.asarray(z))
        grad = 2 * axes.T @ (here[1].T @ here[0]) / norm
        change, state = propose(z, state, here[0] @ here[0] / norm, grad, frame, constants)
        change = np.asarray(change)
        for _ in range(_HALVINGS if change @ grad < 0 or not own else 0):
            new = at(origin + axes @ (z + change))
            if _better(here, new) if own else np.isfinite(new[0]).all():
                z, here = z + change, new
                theta, age = origin + axes @ z, (age + 1) % _RESTART if own else 1
                break
            change = change / 2
        else:
            if age == 0 or not own:
                return Minimum(theta, False, step)
            age = 0
        report(step + 1)
    return Minimum(theta, False, max_steps)
