"""The demo fleet is the same everywhere, is not trivial, and leaves users' data alone."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rollwatch.datasets.demo.faults import FAULTS
from rollwatch.datasets.demo.fleet import DECIMALS, TINY, Size
from rollwatch.datasets.demo.writer import holds_demo, write_demo
from rollwatch.datasets.random_streams import RandomStream
from rollwatch.errors import ConflictError

ROOT = Path(__file__).parents[2]
SMALLEST = Size(services=1, days=2, deployments=3)


def git(folder, *words):
    command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", *words]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository with the project's DVC files, in which the demo has been generated."""
    folder = tmp_path_factory.mktemp("clone")
    (folder / ".dvc").mkdir()
    for name in ("data.dvc", ".dvc/config", ".dvc/.gitignore", ".dvcignore", ".gitignore"):
        shutil.copy(ROOT / name, folder / name)
    git(folder, "init")
    git(folder, "add", ".")
    git(folder, "commit", "-m", "Start")
    write_demo(folder / "data")
    return folder


@pytest.fixture(scope="module")
def windows(clone):
    """Each deployed service's live points and the hour before, with whether it was at fault."""
    data = clone / "data"
    series = {
        path.stem: pd.read_csv(path, index_col="timestamp") for path in data.glob("metrics/*.csv")
    }
    incidents = pd.read_csv(data / "incidents.csv")
    found = []
    # A canary's fault is in its own pods' series, and is diluted in the service's.
    for row in pd.read_csv(data / "deployments.csv").query("strategy != 'canary'").itertuples():
        for service in row.services.split():
            first, end = series[service].index.searchsorted([row.start, row.end])
            values = series[service].to_numpy()
            inside = incidents.start.between(row.start, row.end) & (incidents.service == service)
            found.append((values[first:end], values[first - 60 : first], inside.any()))
    return found


def launches(data, service, metric):
    """The first 14 steps of each full rollout that succeeded, against the hour before it."""
    series = pd.read_csv(data / f"metrics/{service}.csv", index_col="timestamp")[metric]
    chosen = "strategy != 'canary' and outcome == 'succeeded' and services == @service"
    firsts = series.index.searchsorted(pd.read_csv(data / "deployments.csv").query(chosen).start)
    values = series.to_numpy()
    return np.array([values[at : at + 14] / np.nanmedian(values[at - 60 : at]) for at in firsts])


def f1(called, faulty):
    return 2 * (called & faulty).sum(axis=-1) / (called.sum(axis=-1) + faulty.sum())


def best_f1_of_limits(summaries, faulty, rounds):
    """Adds the limit, on any column and either side, that helps most, knowing the answers."""
    columns = np.hstack([summaries, -summaries]).T
    candidates = np.vstack([column >= column[faulty, None] for column in columns])
    called = np.zeros_like(faulty)
    for _ in range(rounds):
        called = called | candidates[f1(called | candidates, faulty).argmax()]
    return f1(called, faulty)


def test_dvc_and_git_are_clean_once_it_is_generated(clone):
    from dvc.repo import Repo

    with Repo(str(clone)) as repository:
        assert repository.status() == {}
        assert repository.config["core"]["analytics"] is False
    assert git(clone, "status", "--porcelain") == ""


def test_the_random_stream_is_splitmix64():
    chance = RandomStream("any")
    state, expected = int(chance._key), []
    for _ in range(5):
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        bits = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(((bits ^ bits >> 31) >> 11) / 2**53)
    assert [*chance.uniforms(2), *chance.uniforms(3)] == expected


def test_no_fixed_thresholds_solve_it_but_each_services_past_does(windows):
    faulty = np.array([at_fault for _, _, at_fault in windows])
    peaks = np.array([np.nanmax(live, axis=0) for live, _, _ in windows])
    levels = np.array([np.nanmean(live[3:], axis=0) for live, _, _ in windows])
    usual = np.array([np.nanmedian(before, axis=0) for _, before, _ in windows])
    fixed = np.hstack([peaks, levels])
    assert best_f1_of_limits(fixed, faulty, rounds=1) < 0.5
    assert best_f1_of_limits(fixed, faulty, rounds=len(DECIMALS)) < 0.75
    assert best_f1_of_limits(levels / (usual + 0.002), faulty, rounds=len(DECIMALS)) > 0.9


def test_it_looks_like_a_fleet(clone):
    data = clone / "data"
    deployments, labels, incidents = (
        pd.read_csv(data / f"{name}.csv") for name in ("deployments", "labels", "incidents")
    )
    assert 900 < len(deployments) <= 1000
    assert deployments.services.str.contains(" ").any()
    assert labels.deployment_id.nunique() < len(deployments) / 2
    assert (labels.groupby("deployment_id").score.nunique() > 1).any()
    assert set(incidents.type[-len(incidents) // 5 :]) == set(FAULTS)
    pods = pd.concat(map(pd.read_csv, data.glob("pods/*.csv")))
    canaries = deployments.deployment_id[deployments.strategy == "canary"]
    assert all(set(own.deployment_id) == set(canaries) for _, own in pods.groupby("pods"))
    cart = pd.read_csv(data / "metrics/cart.csv", parse_dates=["timestamp"])
    assert cart.isna().any().any()
    assert cart.timestamp.diff().max() > pd.Timedelta(minutes=1)
    by_hour = cart.groupby(cart.timestamp.dt.hour).requests.mean()
    assert by_hour.max() > 2 * by_hour.min()


@pytest.mark.parametrize(
    ("service", "metric", "step"),
    [
        ("recommendations", "latency_p50_ms", 7),
        ("search", "latency_p99_ms", 7),
        ("payments", "error_rate", 1),
    ],
)
def test_a_habit_shows_in_most_releases_and_is_over_before_they_end(clone, service, metric, step):
    ratios = launches(clone / "data", service, metric)
    assert len(ratios) >= 30
    assert np.nanmedian(ratios[:, step]) > 1.7
    assert np.nanmedian(ratios[:, -1]) < 1.15


def test_one_service_has_uneven_pods_and_another_no_habit(clone):
    uneven, plain = (launches(clone / "data", one, "latency_p50_ms") for one in ("auth", "cart"))
    assert np.nanmedian(plain[:, 7]) == pytest.approx(1, abs=0.05)
    spreads = [np.ptp(np.nanquantile(one[:, -1], [0.25, 0.75])) for one in (uneven, plain)]
    assert spreads[0] > 2 * spreads[1]


def test_an_untouched_demo_is_kept_or_replaced(tmp_path):
    assert write_demo(tmp_path, SMALLEST)
    assert not write_demo(tmp_path, SMALLEST)
    before = (tmp_path / "metrics/cart.csv").read_bytes()
    assert write_demo(tmp_path, SMALLEST, seed=1)
    assert (tmp_path / "metrics/cart.csv").read_bytes() != before


@pytest.mark.parametrize("name", ["labels.csv", "metrics/mine.csv"])
def test_a_demo_that_a_user_has_changed_is_theirs(tmp_path, name):
    write_demo(tmp_path, SMALLEST)
    (tmp_path / name).write_text("mine")
    assert not holds_demo(tmp_path)
    with pytest.raises(ConflictError, match="left alone"):
        write_demo(tmp_path, TINY)
    assert (tmp_path / name).read_text() == "mine"


def test_a_folder_whose_own_data_is_not_pulled_yet_stays_empty(tmp_path):
    (tmp_path / "data.dvc").write_text(f"outs:\n- md5: {'0' * 32}.dir\n  path: data\n")
    with pytest.raises(ConflictError, match="pins other data"):
        write_demo(tmp_path / "data", SMALLEST)
    assert not (tmp_path / "data").exists()
