"""The usual method for a particle on a dimer: an even grid, and a finite ε in every pole.

It is the baseline of the benchmark, for three identical particles with a scattering length alone.
Its error falls like 1/nodes.
"""

import numpy as np


def cutoff(sigma):
    z = np.clip(sigma / 4, 1e-9, 0.99)
    return np.exp(-np.exp(-1 / (1 - z)) / z)


def particle_dimer(a, E, nodes=2000, spacings=1.0):
    """M_b in the s wave. ε is the change of σ over so many `spacings` at the dimer's pole."""
    sigma_b = 4 * (1 - 1 / a**2)
    k_b = np.sqrt(((E**2 + 1 - sigma_b) / (2 * E)) ** 2 - 1)
    step = (E**2 - 1) / (2 * E) / nodes
    k = np.append((np.arange(nodes) + 0.5) * step, k_b)
    omega = np.hypot(1, k)
    sigma, epsilon = (E - omega) ** 2 - k**2, spacings * step * 2 * E * k_b / omega[-1]

    shifted = sigma + 1j * epsilon
    M = 16 * np.pi * np.sqrt(shifted) / (-1 / a + np.sqrt(1 - shifted / 4))
    H, product = cutoff(sigma), 2 * k[:, None] * k
    gap = (E - omega[:, None] - omega) ** 2 - 1 - k[:, None] ** 2 - k**2 + 1j * epsilon
    G = H[:, None] * H / (2 * product) * np.log((gap + product) / (gap - product))
    kernel = G[:, :-1] * (M * step * k**2 / (4 * np.pi**2 * omega))[:-1]
    d = np.linalg.solve(np.eye(nodes) + kernel[:-1], -G[:-1, -1])
    return 128 * np.pi * np.sqrt(sigma_b) / a * (-G[-1, -1] - kernel[-1] @ d)
