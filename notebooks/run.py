"""Run notebooks, all of them by default. With --store, keep their new output."""

import re
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

here = Path(__file__).parent
chosen = [Path(word) for word in sys.argv[1:] if word != "--store"]
for path in chosen or sorted(here.glob("*.ipynb")):
    notebook, start = nbformat.read(path, as_version=4), time.monotonic()
    resources = {"metadata": {"path": str(here)}}
    NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        draws = cell.cell_type == "code" and re.search(r"^(plot|plt)\.[a-z_]+\(", cell.source, re.M)
        if draws and not any("image/png" in x.get("data", ()) for x in cell.outputs):
            sys.exit(f"{path.name}: this cell shows no figure:\n{cell.source}")
    if "--store" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
