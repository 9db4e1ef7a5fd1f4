"""Runs the command line as `python -m rollwatch`."""

import sys

from rollwatch.cli.main import main

sys.exit(main())
