"""Runs first in each Python process of the tests, and makes it look for garbage less often.

By default, a quarter of the time that MLflow takes to import goes to searching what it has built.
"""

import atexit
import gc

gc.set_threshold(50_000)
# Or Python searches all of it again on the way out.
atexit.register(gc.freeze)
