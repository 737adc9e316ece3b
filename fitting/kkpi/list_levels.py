"""List a folder's .jack files, with the frame and irrep that each one's name gives.

Usage: python list_levels.py FOLDER > levels.csv
"""

import csv
import sys
from pathlib import Path

files = sorted(Path(sys.argv[1]).resolve().glob("mass_*_state*.jack"))
if not files:
    sys.exit(f"{sys.argv[1]} has no file named like mass_000_A1m_..._state0.jack")
writer = csv.writer(sys.stdout, lineterminator="\n")
writer.writerow(["frame", "irrep", "file"])
writer.writerows([*file.name.split("_")[1:3], file] for file in files)
