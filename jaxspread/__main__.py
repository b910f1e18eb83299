"""``python -m jaxspread``."""

import sys

from jaxspread.cli import main

sys.exit(main())
