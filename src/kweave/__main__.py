"""``python -m kweave``."""

import sys

from kweave.cli import main

sys.exit(main())
