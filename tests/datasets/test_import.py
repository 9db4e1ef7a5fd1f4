"""`rollwatch import`, on files in the published layouts."""

import json
import pickle
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from rollwatch.cli.main import main
from rollwatch.datasets.public import nezha
from rollwatch.datasets.public.arrays import read_rows
from rollwatch.datasets.public.importer import read_published
from rollwatch.datasets.public.machines import TEST_BEGINS
from rollwatch.errors import InputError
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset

VALUES = np.arange(2400.0).reshape(800, 3)
LABELS = np.isin(np.arange(400), [*range(100, 110), *range(390, 400)]).astype(int)


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content)
    elif path.suffix == ".pkl":
        path.write_bytes(pickle.dumps(content, protocol=3))
    else:
        np.savetxt(path, content, "%.9g", ",", newline="\r\n")


def save_machine(source, pattern, train=VALUES[:400], test=VALUES[400:], labels=LABELS):
    for part, content in (("train", train), ("test", test), ("test_label", labels)):
        save(source / pattern.format(part), content)


def imported(layout, source, *more):
    out = source.parent / "out"
    assert main(["import", layout, str(source), "--out", str(out), *more]) == 0
    return read_dataset(out, Settings())


@pytest.mark.parametrize(
    ("layout", "pattern", "causes", "service", "step"),
    [
        (
            "smd",
            "SMD/{}/machine-1-1.txt",
            "SMD/interpretation_label/machine-1-1.txt",
            "machine-1-1",
            60,
        ),
        (
            "asd",
            "data/processed/omi-1_{}.pkl",
            "data/interpretation_label/omi-1.txt",
            "omi-01",
            300,
        ),
        ("jumpstarter", "dataset/Dataset2/{}/service0.csv", None, "d2-service-00", 300),
    ],
)
def test_machine_layouts(tmp_path, layout, pattern, causes, service, step):
    save_machine(tmp_path / "source", pattern)
    if causes:
        save(tmp_path / "source" / causes, "98-108:1,3\r\n")
    dataset = imported(layout, tmp_path / "source")
    frame = dataset.frame(service)
    assert frame.metrics == ("m01", "m02", "m03")
    assert (frame.step_seconds, frame.first_slot) == (step, TEST_BEGINS // step - 400)
    assert np.array_equal(frame.values, VALUES.T)
    assert [(each.start, each.end, each.metrics) for each in dataset.incidents] == [
        (TEST_BEGINS + 100 * step, TEST_BEGINS + 110 * step, ("m01", "m03") if causes else ()),
        (TEST_BEGINS + 390 * step, TEST_BEGINS + 400 * step, ()),
    ]
    assert ({each.split for each in dataset.deployments} == {"test"}) == (layout == "jumpstarter")


def test_exathlon(tmp_path):
    times = np.arange(1_527_000_000, 1_527_009_000)
    streaming = "driver_benchmark_userclicks_1_1_500000_62_a_b_StreamingMetrics_streaming"
    trace = {
        "t": times,
        f"{streaming}_lastCompletedBatch_processingDelay_value": 700,
        f"{streaming}_totalProcessedRecords_value": (times - times[0]) % 4000 * 50,
        "1_executor_runTime_count": (times - times[0]) * 2,
        "2_executor_runTime_count": (times - times[0]) * 4,
        "3_executor_runTime_count": -1,
        "node5_CPU_ALL_Idle%": 80.5,
        "node5_CPU001_Idle%": 1,
    }
    source = tmp_path / "source"
    for name in ("1_1_500000_62", "1_0_100000_15"):
        save(source / f"data/raw/app1/{name}.csv", pd.DataFrame(trace).to_csv(index=False))
    save(
        source / "ground_truth.csv",
        "trace_name,anomaly_type,anomaly_details,root_cause_start,root_cause_end,extended_effect_end\n"
        "1_1_500000_62,bursty_input,,1527004000,1527004100,1527004300.0\n"
        "1_1_500000_62,driver_failure,,1527007000,1527007020,\n",
    )
    dataset = imported("exathlon", source, "--services", "*_62")
    assert (dataset.services, dataset.step_seconds) == (("trace-1_1_500000_62",), 15)
    frame = dataset.frame(dataset.services[0])
    assert {name: set(row) for name, row in zip(frame.metrics, frame.values, strict=True)} == {
        "executor_run_time": {3},
        "node5_cpu_idle": {80.5},
        "processed_records": {50},
        "processing_delay": {700},
    }
    assert [(each.end - each.start, each.type) for each in dataset.incidents] == [
        (301, "bursty_input"),
        (21, "driver_failure"),
    ]


@pytest.mark.parametrize("protocol", [0, 2, 3, 4, 5])
@pytest.mark.parametrize("array", [VALUES, VALUES.T, VALUES.astype(">f4"), LABELS, LABELS > 0])
def test_pickled_arrays_are_read(tmp_path, protocol, array):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(array, protocol))
    assert np.array_equal(read_rows(tmp_path / "a.pkl"), array.reshape(len(array), -1))


def test_nothing_in_a_pickle_is_run(tmp_path):
    class MakesAFile:
        def __reduce__(self):
            return open, (str(tmp_path / "made"), "w")

    for content in (MakesAFile(), np.array([MakesAFile()]), np.array(["text"]), [1, 2]):
        save(tmp_path / "a.pkl", content)
        with pytest.raises(InputError, match=r"a\.pkl: (refused|it is not a pickled array)"):
            read_rows(tmp_path / "a.pkl")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("test_label", "0\n1\n", "a 0 or 1 for each of 400"),
        ("train", "1,2\n", "other columns"),
        ("train", "1,2,x\n", "not rows of numbers"),
        ("train", "", "no table of numbers"),
        ("interpretation_label", "1-2:9", "line 1"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, capsys, name, content, complaint):
    save_machine(tmp_path, "{}/machine-1-1.txt")
    save(tmp_path / name / "machine-1-1.txt", content)
    assert main(["import", "smd", str(tmp_path), "--out", str(tmp_path / "out")]) == 2
    message = capsys.readouterr().err
    assert complaint in message
    assert f"{name}/machine-1-1.txt" in message
    assert not (tmp_path / "out").exists()


def test_real_series_come_back_whole_with_sound_windows(shared, tmp_path):
    real = read_dataset(shared / "data/asd", Settings())
    for number, service in enumerate(real.services, start=1):
        frame = real.frame(service)
        train, test = np.split(frame.values.T, [TEST_BEGINS // 300 - frame.first_slot])
        labels = np.zeros(len(test))
        for each in real.incidents:
            if each.service == service:
                labels[(each.start - TEST_BEGINS) // 300 : (each.end - TEST_BEGINS) // 300] = 1
        save_machine(tmp_path / "source", f"omi-{number}_{{}}.pkl", train, test, labels)
    dataset = imported("asd", tmp_path / "source")
    assert np.array_equal(dataset.frame("omi-07").values, real.frame("omi-07").values)
    assert len(dataset.incidents) == len(real.incidents)

    scores = {label.deployment_id: label.score for label in dataset.labels}
    lengths = {None: [], 0: [], 3: []}
    for window in dataset.deployments:
        score = scores.get(window.id)
        lengths[score].append((window.end - window.start) / 300)
        own = [each for each in dataset.incidents if each.service in window.services]
        begins = any(window.start <= each.start < window.end for each in own)
        near = any(
            each.start - 3000 < window.end and window.start < each.end + 3000 for each in own
        )
        assert (begins, near) == (score == 3, score == 3)
        assert (window.start < TEST_BEGINS) == (score is None)
    assert all(14 < np.mean(each) < 18 for each in lengths.values())
    assert len(lengths[3]) >= 0.9 * len(real.incidents)
    assert len(lengths[0]) == pytest.approx(11.5 * len(lengths[3]), rel=0.05)
    in_order = sorted(dataset.deployments, key=lambda each: (each.services, each.start))
    assert all(a.end <= b.start for a, b in pairwise(in_order) if a.services == b.services)
    faults = Counter(each.split for each in dataset.deployments if scores.get(each.id))
    assert faults["train"] > faults["test"] > faults["validation"] > 5


def test_boutiques_releases_are_read_from_their_old_pods_and_then_their_new(tmp_path):
    folder, start = tmp_path / "data/2023-09-22/2023-09-22_1", 1_695_398_160
    folder.mkdir(parents=True)

    def table(name, header, *rows):
        lines = (f"x,{start + 60 * minute},{cells}" for minute, cells in rows)
        (folder / name).write_text("\n".join([header, *lines]))

    plan = {name: {"release_time": start + 30, "target_replica": 2} for name in ("ad", "cart")}
    record = {"plan": plan, "fault_release_service": "ad"}
    record |= {
        "experiment_time": "2023-09-22 15:50:00",
        "experiemnt_end_time": "2023-09-22 15:58:00",
    }
    (folder / f"{folder.name}.json").write_text(json.dumps(record))
    (folder / "dependency.csv").write_text("Source,Target,Weight\nweb,ad,1\n")
    table("ad-v1-a-a_web_ad.csv", "h", (0, "100,2,3,0,0,0.1"), (1, "100,2,3,0,0,0.1"))
    table("ad-v1-a-b_web_ad.csv", "h", (0, "100,4,3,0,0,0.1"))
    table("ad-v2-b-a_web_ad.csv", "h", (1, "30,9,3,0,0,0.1"))
    table("source_success.csv", "time,timestamp,web_ad", (0, "100"), (1, "70"))
    dataset = read_published("boutique", tmp_path)
    found = dict(zip(dataset.frame("ad").metrics, dataset.frame("ad").values.tolist(), strict=True))
    assert (found["cpu_pct"], found["success_pct"]) == ([3, 9], [100, 30])
    assert (found["callers_success_pct"], len(dataset.dependencies)) == ([100, 70], 1)
    assert [one.score for one in dataset.labels] == [3, 0]
    table("ad-v2-b-a_web_ad.csv", "h", (1, "many"))
    with pytest.raises(InputError, match=r"ad-v2-b-a_web_ad\.csv, line 2"):
        read_published("boutique", tmp_path)


def test_each_of_nezhas_faults_is_a_window_on_every_service_with_history(tmp_path):
    day = tmp_path / "rca_data/2022-08-22"
    (day / "metric").mkdir(parents=True)
    (day / "metric/dependency.csv").write_text("Source,Target,Weight\n")
    for pod in ("ad-5f65-fnmft", "cart-579f-wc2lz"):
        rows = [
            f"2022-08-22 03:{minute:02}:19.6 +0000 UTC,1861140279,{minute},1,1,,1,1"
            for minute in range(50)
        ]
        header = ",".join(["Time", "TimeStamp", *nezha.METRICS])
        (day / f"metric/{pod}_metric.csv").write_text("\n".join([header, *rows]))
    faults = [
        {"inject_time": f"2022-08-22 03:{minute}:54", "inject_pod": "cart-579f-wc2lz"}
        for minute in (10, 40)
    ]
    (day / "2022-08-22-fault_list.json").write_text(json.dumps({"03": faults}))
    dataset = read_published("nezha", tmp_path)
    assert [one.services for one in dataset.deployments] == [("ad",), ("cart",)]
    assert [one.score for one in dataset.labels] == [0, 3]
    rollout = dataset.rollout(dataset.deployments[1])
    assert rollout.live[rollout.series.index(("cart", "cpu_pct"))].tolist() == [40, 41, 42, 43, 44]
    (day / "metric/cart-579f-wc2lz_metric.csv").write_text(f"{header}\n{rows[0]},9")
    with pytest.raises(InputError, match=r"wc2lz_metric\.csv, line 2"):
        read_published("nezha", tmp_path)
    (day / "metric/cart-579f-wc2lz_metric.csv").unlink()
    with pytest.raises(InputError, match="names cart, which has no file"):
        read_published("nezha", tmp_path)
