"""What every test shares: a clean environment, the support fixtures, and no skips in CI."""

import gc
import os
import runpy
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

for name in [name for name in os.environ if name.startswith(("ROLLWATCH_", "AWS_", "MLFLOW_"))]:
    del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="test-key",
    AWS_SECRET_ACCESS_KEY="test-secret",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    MLFLOW_DISABLE_TELEMETRY="true",
    # The workers fill the cores, and threads that spin for a busy one slow them all.
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)
ROOT = Path(__file__).parents[1]
os.environ["PATH"] += os.pathsep + str(ROOT / ".tools" / "bin")
STARTUP = ROOT / "tests/support/startup"
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.getenv("PYTHONPATH"), str(STARTUP)]))
runpy.run_path(str(STARTUP / "sitecustomize.py"))

pytest_plugins = [
    f"tests.support.{path.stem}" for path in sorted((ROOT / "tests/support").glob("*_fixtures.py"))
]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real datasets and reference values that lies beside the checkout."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("needs the real datasets and reference values in ../shared")
    return folder


def _fail_skips_in_ci(report):
    excused = os.environ.get("WITHOUT_SHARED") and "../shared" in str(report.longrepr)
    if os.environ.get("CI") and report.skipped and not excused:
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skips_in_ci((yield))


def pytest_collection_finish():
    """What has been imported stays to the end, so the garbage collector need not search it."""
    gc.freeze()


def pytest_collection_modifyitems(items):
    """No worker stands idle: the longest files go first, but for two that need no trained home."""
    first = (
        "test_airflow.py",
        "test_detector_contract.py",
        "test_kubernetes.py",
        "test_beyond_one_machine.py",
        "test_dvc.py",
        "test_run.py",
        "test_faults.py",
        "test_tutorial.py",
        "test_real_rollouts.py",
        "test_reproduce.py",
        "test_slate.py",
        "test_graph.py",
        "test_release.py",
    )
    places = {name: place for place, name in enumerate(first)}
    items.sort(key=lambda item: places.get(item.path.name, len(first)))
