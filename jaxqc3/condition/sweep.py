"""The compiled programs of a scan: λ and dλ/de_cm for a chunk of points, over all devices."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxqc3.arrays import Array
from jaxqc3.condition.eigenvalues import eigenvalues
from jaxqc3.condition.inverse import inverse_condition
from jaxqc3.condition.panels import NODES
from jaxqc3.condition.projection import Projection
from jaxqc3.condition.regular import Direct, total_energy
from jaxqc3.condition.tables import ScanTable
from jaxqc3.interactions.k2 import Wave
from jaxqc3.interactions.model import Couplings, Model, Params
from jaxqc3.kinematics.frame import FrameInBox

Chunks = Iterator[tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]]
"""The (set, point) of each entry of a chunk, its eigenvalues, and their slopes."""

_CHUNK_BYTES = 3e7
_LARGEST_CHUNK = 2048


def _spread(at_point: Callable[[Any, Array, Params], Array]) -> Callable[..., Any]:
    """A program that gives λ and its slope for a chunk, each device taking an equal share."""

    def with_slope(constants: Any, e_cm: Array, values: Params) -> tuple[Array, Array]:
        return jax.jvp(lambda e: at_point(constants, e, values), (e_cm,), (jnp.ones_like(e_cm),))

    mapped, devices = jax.vmap(with_slope, in_axes=(None, 0, 0)), jax.devices()
    if len(devices) == 1:
        return jax.jit(mapped)
    split, mesh = PartitionSpec("points"), Mesh(np.array(devices), ("points",))
    specs = (PartitionSpec(), split, split)
    return jax.jit(
        jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    )


@functools.lru_cache(maxsize=32)
def table_program(
    waves: tuple[Wave, ...], terms: tuple[str, ...], three: bool
) -> Callable[..., Any]:
    """The program for tables, which are its argument: one compilation serves every volume."""

    def at_point(table: ScanTable, e_cm: Array, values: Params) -> Array:
        fixed = table.table.fixed
        couplings = Couplings(values, jnp.asarray([values[name] for name in terms]))
        volume, E = fixed.volume if three else None, total_energy(fixed, e_cm)
        return eigenvalues(
            inverse_condition(table.raw(e_cm), fixed.rows, waves, couplings, E, volume), volume
        )

    return _spread(at_point)


def direct_program(projection: Projection, truncated: bool) -> Callable[..., Any]:
    """The program that sums afresh at each point; its argument is L."""
    structure, model = projection.structure, projection.structure.model

    def at_point(L: Array, e_cm: Array, values: Params) -> Array:
        source = Direct(projection, FrameInBox(structure, model._box(L)), truncated)
        volume, E = L**3 if structure.three else None, source.frame.energy(e_cm)
        couplings = model._couplings(values)
        return eigenvalues(
            inverse_condition(source.raw(E), source.rows, source.waves, couplings, E, volume),
            volume,
        )

    return _spread(at_point)


def _run(
    program: Callable[..., Any],
    constants: Any,
    most: float,
    e_cm: np.ndarray,
    values: Mapping[str, np.ndarray],
) -> Chunks:
    """Feed a program chunks of one size, at `most` so many points to a device."""
    total = len(e_cm) * max(map(len, values.values()), default=1)
    share = 2 ** int(np.log2(np.clip(min(most, 2 * total), 1, _LARGEST_CHUNK)))
    size, waiting = share * jax.device_count(), []
    for start in range(0, total, size):
        which, where = np.divmod(np.minimum(np.arange(start, start + size), total - 1), len(e_cm))
        found = program(constants, e_cm[where], {name: x[which] for name, x in values.items()})
        waiting.append(((which, where), found))
        # One chunk stays in flight while the last is copied out.
        while len(waiting) > (start + size < total):
            place, (lambdas, slopes) = waiting.pop(0)
            yield place, np.asarray(lambdas), np.asarray(slopes)


def tabulated(
    model: Model, table: ScanTable, e_cm: np.ndarray, values: Mapping[str, np.ndarray]
) -> Chunks:
    """The scan of one volume from its table."""
    table = table._replace(table=table.table._replace(panels=table.table.panels.rounded_up()))
    program = table_program(model._waves, tuple(model._terms()), len(model.particles) == 3)
    most = _CHUNK_BYTES / (8 * 3 * NODES * table.table.panels.coefficients.shape[1])
    return _run(program, jax.device_put(table), most, e_cm, values)


def direct(
    program: Callable[..., Any],
    projection: Projection,
    L: float,
    e_cm: np.ndarray,
    values: Mapping[str, np.ndarray],
) -> Chunks:
    """The scan of one volume by `direct_program`."""
    return _run(program, L, projection.structure.chunk / 2, e_cm, values)
