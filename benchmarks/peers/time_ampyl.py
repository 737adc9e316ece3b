"""Time ampyl's F3 at the energies on standard input. Runs in the peer's own Python."""

import json
import sys
import time
import warnings

sys.path.insert(0, sys.argv[1])
warnings.simplefilter("ignore")

import ampyl  # noqa: E402
import numpy as np  # noqa: E402

work = json.load(sys.stdin)
channels = ampyl.FlavorChannelSpace(fc_list=[ampyl.FlavorChannel(3)])
space = ampyl.QCIndexSpace(fcs=channels, Emax=5.0, Lmax=work["L"])
space.populate()
condition, parameters = ampyl.QC(qcis=space), space.default_k_params()
parameters[0][0][0] = work["a"]


def f3(energy):
    return condition.get_value(energy, work["L"], parameters, True, ("A1PLUS", 0), version="f3")


f3(work["energies"][0])
passes = []
for _ in range(3):
    start = time.perf_counter()
    values = [np.linalg.eigvalsh(f3(energy).real).tolist() for energy in work["energies"]]
    passes.append((time.perf_counter() - start) / len(values))
print(json.dumps({"seconds": sorted(passes)[1], "eigenvalues": values}))
