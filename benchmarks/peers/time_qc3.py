"""Time one evaluation of QC3_release's 2+1 example. Runs in its checkout, in its own Python."""

import json
import sys
import time
from pathlib import Path

# The example defines its system and then solves it; only the definitions are run.
example = {}
exec(Path("solution.py").read_text().partition("# Determine energy levels")[0], example)
names = ("L", "nnP", "f_qcot_1sp", "f_qcot_2s", "M12", "waves", "K3iso", "K3B_par", "K3E_par")
energies = json.load(sys.stdin)["energies"]
start = time.perf_counter()
smallest = [example["QC3"](e, *map(example.get, names), -1, "A1u") for e in energies]
seconds = (time.perf_counter() - start) / len(energies)
print(json.dumps({"seconds": seconds, "smallest": [float(x) for x in smallest]}))
