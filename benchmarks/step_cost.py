"""The CPU time of steps and openings in the real service, beside an earlier commit's.

Both services get the same synthetic requests in turns, and judge with a default model that their
own code has trained. The time is that of the service's processes, with their background work.
It needs Linux.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from shutil import copytree
from statistics import fmean, median

import httpx
import msgpack
import numpy as np
import psutil

from benchmarks.earlier import RELEASE, ROOT, importing, source_of
from benchmarks.service_load import HISTORY, ROLLWATCH, STEPS, fleet
from rollwatch.core.records import Deployment, Rollout
from rollwatch.sources.files.writer import write_dataset
from tests.support import service_traffic
from tests.support.servers import answers, free_port, running, wait_for

AT_ONCE, YOUNG, OLD, TIMED = 20, 20, 10_000, 60
Request = tuple[str, str, bytes]


class Service:
    def __init__(self, process: psutil.Process, http: httpx.Client) -> None:
        self._process, self._http = process, http
        self.milliseconds: dict[str, list[float]] = defaultdict(list)

    def _cpu_seconds(self) -> float:
        everyone = [self._process, *self._process.children(recursive=True)]
        # Linux's CPU clock of another process. psutil counts only hundredths of a second.
        return sum(time.clock_gettime(~one.pid << 3 | 2) for one in everyone)

    def send(self, requests: Sequence[Request], name: str = "", each: int = 1) -> dict:
        """Charges the time to `name`, as so many for `each` request. Gives the last answer."""
        before = self._cpu_seconds()
        for method, path, body in requests:
            form = "application/msgpack" if method == "PUT" else "application/json"
            answer = self._http.request(method, path, content=body, headers={"Content-Type": form})
            assert answer.is_success and b'"detail"' not in answer.content, answer.text
        self.milliseconds[name].append(1e3 * (self._cpu_seconds() - before) / each / len(requests))
        return answer.json()

    def summed_up(self, average: Callable[[list[float]], float]) -> dict[str, float]:
        return {name: average(each) for name, each in self.milliseconds.items() if name}

    def settle(self) -> None:
        """Waits for the work that follows a start, such as the console's reading of the lake."""
        wait_for(lambda: self._process.cpu_percent(2) < 10, "the service to be idle", 600)


@contextmanager
def service(source: Path, trained: Path, data: Path) -> Iterator[Service]:
    settings = importing(source) | {"ROLLWATCH_DETECTOR__ENABLED": "false"}
    if not trained.exists():
        command = [*ROLLWATCH, "run", "--home", trained, "--data", data]
        subprocess.run(command, env=settings, check=True, stdout=sys.stderr)
    url = f"http://127.0.0.1:{(port := free_port())}"
    with tempfile.TemporaryDirectory() as folder, httpx.Client(base_url=url, timeout=600) as http:
        home = copytree(trained, Path(folder) / "home")
        command = [*ROLLWATCH, "serve", "--home", home, "--port", port]
        with running(command, home / "log", env=settings) as server:
            wait_for(lambda: answers(f"{url}/readyz"), "the service", 600, [server])
            yield Service(psutil.Process(server.process.pid), http)


def opening(id: str, rollout: Rollout, service: str = "shop") -> Request:
    shared = {"service": service, "start": rollout.time_of(-HISTORY)}
    history = [
        shared | {"metric": key.metric, "values": values[-HISTORY:].astype("<f8").tobytes()}
        for key, values in zip(rollout.series, rollout.history, strict=True)
    ]
    body = {"services": [service], "start": rollout.time_of(0), "step_seconds": 60}
    return "PUT", f"/v1/deployments/{id}", msgpack.packb(body | {"history": history})


def step(id: str, rollout: Rollout, at: int) -> Request:
    body = {"points": service_traffic.points(rollout, [at])}
    return "POST", f"/v1/deployments/{id}/observations", json.dumps(body).encode()


def arrays(rollouts: dict[str, Rollout], steps: range) -> Request:
    sent = [service_traffic.arrays(id, rollout, steps) for id, rollout in rollouts.items()]
    return "POST", "/v1/steps", json.dumps({"deployments": sent}).encode()


def finish(id: str) -> Request:
    return "POST", f"/v1/deployments/{id}/finish", b'{"outcome": "succeeded"}'


def side_by_side(today: Service, earlier: Service, rollouts: list[Rollout], timed: bool) -> None:
    """Opens, feeds and finishes rollouts of one service, each with a later history."""
    ids = {f"{timed}-{one.first_slot}": one for one in rollouts}
    twins = {f"{id}-again": one for id, one in ids.items()}
    name = (lambda text: text) if timed else (lambda text: "")
    for side in (today, earlier):
        first = [opening(f"{id}-new", one, f"new-{id}") for id, one in ids.items()]
        side.send(first, name("first_opening"))
        said = side.send([opening(*one) for one in ids.items()], name("opening"))
        assert said["judged_by"] == "model", "the benchmark's home has no champion"
        side.send([opening(*one) for one in twins.items()], name("opening_with_same_history"))
    for half in (range(STEPS // 2), range(STEPS // 2, STEPS)):
        for side in (today, earlier):
            side.send([step(*one, at) for at in half for one in ids.items()], name("step"))
        today.send([arrays(twins, range(at, at + 1)) for at in half], name("array"), len(twins))
    for side in (today, earlier):
        side.send([finish(f"{id}{end}") for id in ids for end in ("", "-again", "-new")])


def with_age(today: Service, rollout: Rollout) -> None:
    """Rollouts that go on as usual, and one in which three series triple."""
    # The median leaves out the history's faults.
    day = np.median(np.split(rollout.history[:, -5 * 1440 :], 5, axis=1), axis=0)
    live = np.tile(day, OLD // 1440 + 1)[:, : OLD + TIMED]
    faulty = live * np.where(np.arange(len(live)) < 3, 3, 1)[:, None]
    cases = {"young": (live, YOUNG), "old": (live, OLD), "rolled_back": (faulty, YOUNG)}
    sent = {}
    for id, (values, age) in cases.items():
        one = Rollout(rollout.series, rollout.first_slot, 60, rollout.history, values)
        today.send([opening(id, one)])
        portions = [range(at, min(at + 1000, age)) for at in range(0, age, 1000)]
        said = today.send([arrays({id: one}, steps) for steps in portions])["deployments"][0]
        assert (said["verdict"] == "rollback") == (id == "rolled_back"), said
        sent[id] = [step(id, one, at) for at in range(age, age + TIMED)]
    for at in range(TIMED):
        for id, requests in sent.items():
            today.send([requests[at]], id)


def measure(against: str, rounds: int, keep: Path | None) -> dict:
    dataset = fleet()
    rollouts = [
        dataset.rollout(Deployment("", one.services, one.start, one.start + STEPS * 60))
        for one in dataset.deployments[-(rounds * AT_ONCE + 10) :]
    ]
    with ExitStack() as stack:
        folder = keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if not (data := folder / "data").exists():
            write_dataset(dataset, data, metrics_format="parquet")
        today = stack.enter_context(service(ROOT / "src", folder / "home", data))
        source = source_of(against, folder)
        earlier = stack.enter_context(service(source, source.with_name("home"), data))
        side_by_side(today, earlier, rollouts[:10], timed=False)
        today.settle()
        earlier.settle()
        for first in range(10, len(rollouts), AT_ONCE):
            side_by_side(today, earlier, rollouts[first : first + AT_ONCE], timed=True)
        with_age(today, rollouts[0])
    now, then, usual = today.summed_up(fmean), earlier.summed_up(fmean), today.summed_up(median)
    return {
        "milliseconds": now,
        "earlier_milliseconds": then,
        **{f"{name}_ratio": now[name] / then[name] for name in then},
        "array_ratio": now["array"] / then["step"],
        # Arrays grow by a quarter at once, so one late step in thousands is far dearer.
        "age_ratio": usual["old"] / usual["young"],
        "dearest_old_step_milliseconds": max(today.milliseconds["old"]),
        "rolled_back_ratio": usual["rolled_back"] / usual["young"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=3, help=f"of {AT_ONCE} rollouts")
    parser.add_argument("--keep", type=Path, help="a folder for the trained homes, to use again")
    print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
