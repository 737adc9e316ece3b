"""Run notebooks, all of them by default. With --store, keep their new output."""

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
    if "--store" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
