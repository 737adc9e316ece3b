"""Run notebooks, all of them by default. With --store, keep their new output."""

import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

here = Path(__file__).parent


def run(path):
    notebook, start = nbformat.read(path, as_version=4), time.monotonic()
    resources = {"metadata": {"path": str(here)}}
    NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        draws = cell.cell_type == "code" and re.search(r"^(plot|plt)\.[a-z_]+\(", cell.source, re.M)
        if draws and not any("image/png" in x.get("data", ()) for x in cell.outputs):
            raise RuntimeError(f"{path.name}: this cell shows no figure:\n{cell.source}")
    if "--store" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    chosen = [Path(word) for word in sys.argv[1:] if word != "--store"]
    os.environ["OMP_NUM_THREADS"] = "1"  # two run side by side
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(run, chosen or sorted(here.glob("*.ipynb"))))
