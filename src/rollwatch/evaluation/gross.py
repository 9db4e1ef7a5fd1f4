"""Tries a gross fault on each series of each service, since a fleet's figures hide a blind spot."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Floats, Rollout, Truth, is_window
from rollwatch.decision.blame.past import JointReplay
from rollwatch.decision.judge import Judge
from rollwatch.decision.session import Session
from rollwatch.evaluation.results import GrossFaults
from rollwatch.features.conditioning import measure
from rollwatch.features.extractor import Extractor
from rollwatch.features.featurized import generator_for
from rollwatch.labels.bot import Bot
from rollwatch.meaning.records import Meaning
from rollwatch.models.bundle import Bundle
from rollwatch.settings import Settings
from rollwatch.training.batch import map_deployments
from rollwatch.training.injection import FaultInjector, add_failures

TIMES, FAILING_SHARE = 10, 1 / 3
WHOLE = {"share": 1.0, "percent": 100.0}
# Each series costs a few updates of a session. A larger fleet shares these among its services.
MOST_SERIES, FEWEST_OF_A_SERVICE = 4000, 4
# A service's newest sound rollout may be one that a judge stops as it is.
ROLLOUTS_TRIED = 3


def _sound_by_service(
    dataset: Dataset, truths: Mapping[str, Truth], settings: Settings
) -> dict[str, list[Deployment]]:
    """The newest first, and windows last."""
    scored, bot = {label.deployment_id for label in dataset.labels}, Bot(dataset, settings)
    found = defaultdict(list)
    for one in sorted(dataset.deployments, key=lambda one: (is_window(one.id), -one.start, one.id)):
        normal = one.id in truths and not truths[one.id].faulty
        if (normal if one.id in scored else bot.passes(one)) and not dataset.is_coarser(one):
            for service in set(one.services):
                found[service].append(one)
    return {service: own[:ROLLOUTS_TRIED] for service, own in sorted(found.items())}


def _beyond(live: Floats, past: Floats, rises: bool, meaning: Meaning) -> Floats:
    """One series far beyond its history. It keeps its noise: a repeated sample is no evidence."""
    low, high = np.nanmin(np.append(past, live)), np.nanmax(np.append(past, live))
    reach = (TIMES - 1) * (max(abs(high), high - low, meaning.least_change) or 1.0)
    if rises:
        whole = WHOLE.get(meaning.unit or "", np.inf)
        raised = live - np.nanmin(live) + high + reach
        return np.asarray(np.minimum(raised, whole) if high <= whole else raised)
    if low >= 0:
        return np.asarray(live * low / TIMES / (np.nanmax(live) or 1.0))
    return np.asarray(live - np.nanmax(live) + low - reach)


def _gross_faults(
    rollout: Rollout, extractor: Extractor, row: int, past: Floats, rng: np.random.Generator
) -> Iterator[Floats]:
    """The live values with a fault in one series, for each of its bad directions."""
    roles, meaning = extractor.roles, extractor.roles.meanings[row]
    for rises in [True] * bool(roles.bad_up[row]) + [False] * bool(roles.bad_down[row]):
        injector = FaultInjector(rollout, extractor, rng)
        live = injector.measured[row]
        if meaning.kind in ("errors", "success"):
            add_failures(injector, row, FAILING_SHARE)
        elif np.isfinite(live).any():
            if meaning.absent_means_zero and not roles.counter[row]:
                injector.live[row] = live
            injector.add(row, _beyond(live, past, rises, meaning) - live)
        yield injector.live


def _probe_rollout(
    fleet: JointReplay,
    services: Mapping[str, Sequence[str]],
    most: int,
    dataset: Dataset,
    deployment: Deployment,
) -> GrossFaults | None:
    """None if a judge stops the rollout as it is."""
    rollout = fleet.memory.rollout(dataset, deployment)
    own, built_in = fleet.judge.open(rollout), Judge(None, fleet.judge.decision).open(rollout)
    if "rollback" in (own.assessment.verdict, built_in.assessment.verdict):
        return None

    def stops(session: Session, live: Floats) -> bool:
        return session.update(live, rollout.control).verdict == "rollback"

    roles, rng = built_in.extractor.roles, generator_for(deployment, 0)
    judged = np.flatnonzero((roles.bad_up | roles.bad_down) & ~roles.slicing.covered).tolist()
    # Each data version draws another sample, so no series is left out for good.
    judged.sort(key=lambda row: zlib.crc32(f"{dataset.version} {rollout.series[row]}".encode()))
    past, tried, left_out, passed = measure(rollout.history, roles), 0, 0, set()
    for service in services[deployment.id]:
        rows = [row for row in judged if rollout.series[row].service == service]
        left_out += len(rows[most:])
        for row in rows[:most]:
            faults = [*_gross_faults(rollout, built_in.extractor, row, past[row], rng)]
            if not (asked := [live for live in faults if stops(built_in, live)]):
                continue
            tried += 1
            # Labels may teach which way is bad, where nothing else has said. One of the two is.
            if roles.meanings[row].is_open:
                sees = any(stops(own, live) for live in faults)
            else:
                sees = all(stops(own, live) for live in asked)
            if not sees:
                passed.add(rollout.series[row])
    return GrossFaults(tried=tried, left_out=left_out, passed=tuple(sorted(passed)))


def probe(
    bundle: Bundle, dataset: Dataset, truths: Mapping[str, Truth], settings: Settings
) -> GrossFaults:
    """Only the faults that the built-in judge stops are asked of the model."""
    waiting = _sound_by_service(dataset, truths, settings)
    most = max(MOST_SERIES // max(len(waiting), 1), FEWEST_OF_A_SERVICE)
    fleet = JointReplay(Judge(bundle, settings.decision), dataset, settings)
    found: list[GrossFaults] = []
    while waiting:
        hosts, services = {own[0].id: own[0] for own in waiting.values()}, defaultdict(list)
        for service, own in waiting.items():
            services[own[0].id].append(service)
        work = partial(_probe_rollout, fleet, dict(services), most)
        results = map_deployments(work, dataset, list(hosts.values()), settings, "gross faults")
        done = {id: one for id, one in zip(hosts, results, strict=True) if one and one.tried}
        found += done.values()
        waiting = {
            name: own[1:] for name, own in waiting.items() if own[1:] and own[0].id not in done
        }
    return GrossFaults(
        tried=sum(one.tried for one in found),
        left_out=sum(one.left_out for one in found),
        passed=tuple(sorted(key for one in found for key in one.passed)),
    )
