"""Old runs are deleted from the artifact store, and nothing else is."""

import time

import pytest

from rollwatch.core.time import DAY
from rollwatch.lake.object_store import ObjectStore, safe_name
from rollwatch.registry.ledger import Ledger
from rollwatch.steps.operations.tidying import tidy
from rollwatch.store.database import open_database

INGEST, RETRAIN, LEARNED_FROM = (
    safe_name(f"rollwatch_{name}__2026-01-05T03:00:00+00:00")
    for name in ("ingest-scheduled", "retrain-manual", "ingest-manual")
)
OLD = [
    f"runs/{INGEST}/label/result.json",
    f"runs/{RETRAIN}/train/bundle/a",
    f"data-docs/{INGEST}/a",
]
KEPT = [f"data-docs/{LEARNED_FROM}/index.html", "runs/by-hand/train/a", "versions/a/b"]


@pytest.mark.parametrize("on_s3", [False, True])
def test_only_old_runs_of_airflow_are_deleted(home, tmp_path, request, on_s3):
    stores = {"artifacts": str(tmp_path / "artifacts")}
    if on_s3:
        bucket = request.getfixturevalue("s3_bucket")
        stores = {"artifacts": f"{bucket.address}/artifacts", "s3_endpoint": bucket.endpoint}
    settings = home.settings.changed(stores=stores)
    store = ObjectStore.at(settings.artifacts_address, settings)
    for key in OLD + KEPT:
        store.write(key, b"content")
    with open_database(settings) as database, database.write() as connection:
        Ledger(connection, "model").change({"number": 1}, lineage={"data_docs": KEPT[0]})

    tidy(settings, int(time.time()) + 13 * DAY)
    assert store.keys() == sorted(OLD + KEPT)
    assert tidy(settings, int(time.time()) + 15 * DAY).startswith("Deleted 3 folders")
    assert store.keys() == KEPT
    assert not (tmp_path / "artifacts/runs" / INGEST).exists()
