"""Time some work on a fit file with the jaxqc3 of the current folder, by its public API alone.

    python in_python.py WORK FIT [LEVELS]

It prints the seconds and an answer, as JSON.
"""

import json
import os
import statistics
import sys
import time
import warnings

import numpy as np

sys.path.insert(0, os.getcwd())
import jaxqc3


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def refits(read):
    data = read.data
    noise = np.random.default_rng(0).standard_normal((500, len(data)))
    samples = jaxqc3.Samples(data.e_cm + data.errors * noise, "bootstrap", data.e_cm)
    fit = jaxqc3.Fit(read.model, jaxqc3.Data(data.labels, samples=samples), read.names)
    result = fit.run()
    seconds, found = timed(lambda: fit.resample(result).resampling)
    return {
        "seconds": seconds,
        "answer": found.covariance[0, 0] ** 0.5,
        "failed": len(found.failed),
    }


def gradient(fit):
    """Its first call, alone and then under jit, which makes the tables constants of the program."""
    values = fit.run().values
    import jax

    plain, _ = timed(lambda: jax.block_until_ready(jax.grad(fit.chi2)(values)))
    jax.clear_caches()
    both = jax.jit(jax.value_and_grad(fit.chi2))
    jitted, (chi2, _) = timed(lambda: jax.block_until_ready(both(values)))
    warm = min(timed(lambda: jax.block_until_ready(both(values)))[0] for _ in range(3))
    return {"plain": plain, "jitted": jitted, "warm": warm, "answer": float(chi2)}


def jacobian(fit):
    """The residuals with their Jacobian, about one standard deviation from the minimum."""
    result = fit.run()
    import jax

    root = np.linalg.cholesky(result.covariance)
    shift = root @ np.random.default_rng(0).standard_normal(len(root))
    beside = {name: x + dx for (name, x), dx in zip(result.values.items(), shift, strict=True)}
    both = jax.jit(jax.jacfwd(lambda x: (fit.residuals(x),) * 2, has_aux=True))
    residuals = both(beside)[1]
    times = [timed(lambda: jax.block_until_ready(both(beside)))[0] for _ in range(101)]
    return {"seconds": statistics.median(times), "answer": float(residuals @ residuals)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = {"refits": refits, "gradient": gradient, "jacobian": jacobian}[sys.argv[1]]
    print(json.dumps(work(jaxqc3.load_fit(sys.argv[2], "main", *sys.argv[3:]))))
