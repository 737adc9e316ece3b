"""`python -m jaxqc3`."""

import sys

from jaxqc3.cli import main

sys.exit(main())
