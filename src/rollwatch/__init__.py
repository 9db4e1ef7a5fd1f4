"""rollwatch watches each rollout's metrics and says when to roll back, and why."""

import os

__version__ = "0.1.0"

# Nothing phones home. These libraries read the switches when they are first imported.
os.environ["GX_ANALYTICS_ENABLED"] = "false"
os.environ["DVC_NO_ANALYTICS"] = "1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
# OpenMP threads that spin while idle slow training many times over on a shared machine.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
