from collections import Counter
from dataclasses import replace

from rollwatch.core.records import Incident, is_window
from rollwatch.models.windows import with_windows
from rollwatch.settings import Settings
from tests.support.rollouts import fleet


def test_metrics_alone_give_windows_split_by_time():
    dataset = with_windows(replace(fleet()[0], deployments=()), Settings())
    counts = Counter(one.split for one in dataset.deployments)
    assert 0.55 < counts["train"] / counts.total() < 0.65
    for earlier, later in [("train", "validation"), ("validation", "test")]:
        ends = [one.end for one in dataset.deployments if one.split == earlier]
        assert max(ends) <= min(one.start for one in dataset.deployments if one.split == later)
    assert with_windows(dataset, Settings()).deployments == dataset.deployments


def test_windows_touch_no_deployment_or_incident():
    dataset, _ = fleet()
    real = dataset.deployments[:40:4]
    incident = Incident("auth", real[-1].end + 3600, real[-1].end + 9000)
    topped = with_windows(replace(dataset, deployments=real, incidents=(incident,)), Settings())
    windows = [one for one in topped.deployments if is_window(one.id) and "auth" in one.services]
    assert windows
    assert not any(w.start < b.end and b.start < w.end for w in windows for b in (*real, incident))
