"""`python -m mpibcd`."""

import sys

from mpibcd.cli.main import main

sys.exit(main())
