"""A made-up fleet in which one service starts slowly at every release, and one does not."""

from dataclasses import replace

from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.records import Deployment, Label, ServiceFrame
from tests.support.canaries import between, release

LATENCIES = ("latency_p50_ms", "latency_p99_ms")
SLOW_START = dict.fromkeys(LATENCIES, between(0, 12, 3))
STEPS, APART, HISTORY = 20, 60, 300
# By the release's number, what differs from the service's habit, and how it ended.
OTHERS = {
    3: (dict.fromkeys(LATENCIES, 3), "rolled_back"),
    4: ({"cpu_cores": 2.2}, "rolled_back"),
    6: ({"cpu_cores": 2.2}, "succeeded"),
    7: (dict.fromkeys(LATENCIES, between(0, 12, 9)), "succeeded"),
}


def _frame(service, rollout, values, first):
    return ServiceFrame(service, tuple(one.metric for one in rollout.series), first, 60, values)


def habit_fleet(count=9):
    """Its deployments are jvm-0, go-0 and so on. Number 4 is called normal, and 7 faulty."""
    frames, deployments, own, labels = [], [], {}, []
    for service, habit in (("jvm", SLOW_START), ("go", {})):
        usual = release(history=HISTORY + APART * count)
        first = usual.first_slot - usual.history.shape[1]
        frames.append(_frame(service, usual, usual.history, first))
        for number in range(count):
            changes, outcome = OTHERS.get(number, ({}, "succeeded"))
            pods = release(steps=STEPS, seed=number + 1, history=1, **habit | changes)
            pods, id = (
                replace(pods, first_slot=first + HISTORY + APART * number),
                f"{service}-{number}",
            )
            span = pods.time_of(0), pods.time_of(STEPS)
            deployments.append(Deployment(id, (service,), *span, outcome=outcome))
            sides = (pods.live, pods.control)
            own[id] = OwnSeries(
                *({service: _frame(service, pods, x, pods.first_slot)} for x in sides)
            )
            labels += [Label(id, "ana", {4: 0, 7: 3}[number])] if number in (4, 7) else []
    return Dataset.of(frames, deployments=deployments, labels=labels, own=own)
