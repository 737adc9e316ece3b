"""Time ampyl's det[1 + (F + G)K] for three pions at isospin 2. Runs in the peer's own Python."""

import json
import sys
import time

sys.path.insert(0, sys.argv[1])

import ampyl

work = json.load(sys.stdin)
pions = [ampyl.Particle(mass=1.0, spin=0.0, isospin=1.0)] * 3
channel = ampyl.FlavorChannel(3, particles=pions, isospin=2.0)
space = ampyl.QCIndexSpace(
    fcs=ampyl.FlavorChannelSpace(fc_list=[channel]), Emax=5.0, Lmax=work["L"]
)
space.populate()
condition, parameters = ampyl.QC(qcis=space), space.default_k_params()
parameters[0] = [[work["p"] ** 3], [work["s"]]]


def determinant(energy):
    """ampyl leaves out the pions' parity, so this is our T1g."""
    return float(condition.get_value(energy, work["L"], parameters, True, ("T1MINUS", 1)).real)


values, passes = [determinant(energy) for energy in work["compared"]], []
for _ in range(3):
    start = time.perf_counter()
    for energy in work["energies"]:
        determinant(energy)
    passes.append((time.perf_counter() - start) / len(work["energies"]))
print(json.dumps({"seconds": sorted(passes)[1], "determinants": values}))
