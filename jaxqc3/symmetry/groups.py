"""The little group of any total momentum, and its irreps as real orthogonal matrices."""

import functools
import itertools
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxqc3.errors import InputError, listed

Frame = tuple[int, int, int]
MAX_FRAME = 50

_CUBIC = np.array(
    [
        np.eye(3, dtype=int)[list(order)] * np.array(signs)[:, None]
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
    ]
)
_SUFFIXES = {"g": "g", "+": "g", "p": "g", "plus": "g", "u": "u", "-": "u", "m": "u", "minus": "u"}


@dataclass(frozen=True, eq=False)
class Group:
    """Signed permutations (order, 3, 3), the identity first, and each irrep's (order, d, d)."""

    elements: np.ndarray
    irreps: dict[str, np.ndarray]

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """The position of each element's inverse."""
        same = self.elements[:, None] == self.elements.swapaxes(1, 2)[None]
        return same.all(axis=(2, 3)).argmax(axis=1)

    def act(self, vectors: np.ndarray) -> np.ndarray:
        """The images (..., order, 3) of vectors (..., 3)."""
        return np.tensordot(vectors, self.elements, axes=(-1, -1))

    def matrices(self, irrep: str, parity: int) -> np.ndarray:
        """How the spatial part of a state in `irrep` transforms, given its intrinsic parity."""
        signs = np.where(np.linalg.det(self.elements) < 0, parity, 1)
        return self.irreps[irrep] * signs[:, None, None]


NO_SYMMETRY = Group(_CUBIC[:1], {"A1": np.ones((1, 1, 1))})
"""The group of the identity alone, whose one irrep holds the whole matrices."""


def as_frame(frame: Iterable[int]) -> Frame:
    """`frame` as three integers, refused if it is anything else."""
    parts = list(frame) if isinstance(frame, Iterable) and not isinstance(frame, str) else []
    if len(parts) != 3 or not all(
        isinstance(n, numbers.Real) and abs(float(n)) <= MAX_FRAME and n == int(float(n))
        for n in parts
    ):
        raise InputError(
            f"the frame is {frame!r}; give the total momentum in units of 2π/L as three "
            f"integers of size at most {MAX_FRAME}, such as (0, 0, 1)."
        )
    return (int(parts[0]), int(parts[1]), int(parts[2]))


def axes_along(direction: Sequence[float] | np.ndarray) -> np.ndarray:
    """Three orthonormal rows, the last along `direction` (along z if that is zero)."""
    z = np.array(direction if np.any(direction) else (0, 0, 1), dtype=float)
    z /= np.linalg.norm(z)
    x = np.eye(3)[np.abs(z).argmin()]
    x = x - z * (x @ z)
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def invariant_basis(matrices: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span what a whole group of orthogonal `matrices` leaves fixed."""
    values, vectors = np.linalg.eigh(matrices.mean(axis=0))
    basis = vectors[:, values > 0.5]
    largest = np.abs(basis).round(9).argmax(axis=0) if basis.size else []
    return basis * np.sign(basis[largest, np.arange(basis.shape[1])])


@functools.cache
def little_group(frame: Frame) -> Group:
    """The signed permutations that leave `frame` fixed, with their irreps by name."""
    elements = _CUBIC[(_CUBIC @ frame == frame).all(axis=1)]
    one = np.ones((len(elements), 1, 1))
    det = np.linalg.det(elements).round()[:, None, None]
    swap = np.linalg.det(np.abs(elements)).round()[:, None, None]
    if len(elements) == 48:
        plane = axes_along((1, 1, 1))[:2]
        even = {
            "A1": one,
            "A2": swap,
            "E": plane @ np.abs(elements) @ plane.T,
            "T1": det * elements,
            "T2": swap * det * elements,
        }
        odd = {f"{name}u": det * matrices for name, matrices in even.items()}
        return Group(elements, {f"{name}g": m for name, m in even.items()} | odd)
    named = {"A1": one, "A2": det} if len(elements) > 1 else {"A1": one}
    if len(elements) in (4, 8):
        axis = frame.index(0)
        b1 = swap if len(elements) == 8 else one * elements[:, axis, axis][:, None, None]
        named |= {"B1": b1, "B2": b1 * det}
    if len(elements) in (6, 8):
        plane = axes_along(frame)[:2]
        named["E"] = plane @ elements @ plane.T
    return Group(elements, named)


def irreps(frame: Iterable[int] = (0, 0, 0)) -> tuple[str, ...]:
    """The names of the irreps of a total momentum, given in units of 2π/L."""
    return tuple(little_group(as_frame(frame)).irreps)


def irrep_name(text: str, frame: Frame) -> str:
    """The standard spelling of an irrep of `frame`: `a1+`, `A1p` and `A1PLUS` are `A1g`."""
    known = irreps(frame)
    choices = f"Frame {frame} has: {', '.join(known)}."
    match = re.fullmatch(
        r"(a1|a2|a|b1|b2|e2|e|t1|t2)(g|u|\+|-|plus|minus|p|m|)",
        str(text).strip().lower().replace("−", "-"),
    )
    if not match:
        raise InputError(f"unknown irrep {text!r}. {choices}")
    stem = {"E2": "E", "A": "A1" if len(known) == 1 else "A"}.get(
        match[1].upper(), match[1].upper()
    )
    name = stem + _SUFFIXES.get(match[2], "")
    if name not in known:
        raise InputError(f"the irrep {text!r} does not exist in this frame. {choices}")
    return name


def irrep_names(names: str | Iterable[str] | None, frame: Frame) -> tuple[str, ...]:
    """One name, several, or None for all, as distinct standard spellings."""
    if names is None:
        return irreps(frame)
    if not (names := listed("irrep", names, str)):
        raise InputError("the list of irreps is empty; name one, or give None for all.")
    return tuple(dict.fromkeys(irrep_name(name, frame) for name in names))


def irreps_by_frame(
    frames: Iterable[int] | Iterable[Iterable[int]], names: str | Iterable[str] | None
) -> dict[Frame, tuple[str, ...]]:
    """The irreps named, shared among one frame or several. One that no frame has is refused."""
    given: list[Any] = list(frames) if isinstance(frames, Iterable) else [frames]
    several = given and all(isinstance(frame, Iterable) for frame in given)
    momenta = list(dict.fromkeys(map(as_frame, given if several else [given])))
    if names is None:
        return {frame: irreps(frame) for frame in momenta}
    shares: dict[Frame, list[str]] = {frame: [] for frame in momenta}
    for name in listed("irrep", names, str):
        refusals = []
        for frame, share in shares.items():
            try:
                share.append(irrep_name(name, frame))
            except InputError as error:
                refusals.append(error)
        if refusals and len(refusals) == len(momenta):
            raise refusals[0]
    return {frame: irrep_names(share, frame) for frame, share in shares.items() if share}
