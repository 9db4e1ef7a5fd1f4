"""How often the built-in judge stops a canary that runs the same code as the stable pods.

It is simulated. Volumes, weights, lengths and noise vary, the load drifts, and the p99 is read from
a histogram's buckets. Half send failures as a ratio, and a third have no stable pods.
"""

import argparse
import json
from collections import Counter

import numpy as np

from rollwatch.core.records import Rollout, SeriesKey
from rollwatch.decision.judge import Judge
from rollwatch.settings import Settings

VOLUMES, STEPS = (20, 100_000), (10, 500)
WEIGHTS, HISTORIES = (0.02, 0.05, 0.1, 0.25, 0.5), (0, 120, 2880)
EDGES = np.array([0, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000.0])
SIZES = np.geomspace(0.5, 29_000, 400)


def between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def drift(rng: np.random.Generator, steps: int, spread: float) -> np.ndarray:
    """A factor that wanders about 1, and remembers some twenty steps."""
    weights = 0.95 ** np.arange(100)
    walk = np.convolve(rng.normal(size=steps + 100), weights / np.linalg.norm(weights), "valid")
    return np.exp(spread * walk[:steps])


def quantile(counts: np.ndarray, share: float) -> np.ndarray:
    """As Prometheus interpolates it, from steps by buckets."""
    below = np.cumsum(counts, axis=1)
    rank, steps = share * below[:, -1], np.arange(len(counts))
    bucket = (below >= rank[:, None]).argmax(axis=1)
    inside = counts[steps, bucket]
    within = 1 - (below[steps, bucket] - rank) / np.where(inside, inside, np.nan)
    return EDGES[bucket] + np.diff(EDGES)[bucket] * within


class Service:
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.as_ratio = rng, rng.random() < 0.5
        self.error_share = between(rng, 1e-5, 0.05)
        density = np.exp(-0.5 * (np.log(SIZES / between(rng, 8, 400)) / rng.uniform(0.3, 0.9)) ** 2)
        self.buckets = np.histogram(SIZES, EDGES, weights=density)[0] / density.sum()
        self.cpu_noise = rng.uniform(0.02, 0.2)

    def series(self, volume: np.ndarray, load: np.ndarray) -> dict[str, np.ndarray]:
        rng, steps = self.rng, len(load)
        requests = rng.poisson(volume * load)
        failures = rng.binomial(requests, self.error_share)
        counts = rng.multinomial(requests, self.buckets)
        errors = {"error_count": failures}
        if self.as_ratio:
            errors = {"error_ratio": failures / np.where(requests, requests, np.nan)}
        return errors | {
            "requests": requests,
            "latency_p50_ms": quantile(counts, 0.5),
            "latency_p99_ms": quantile(counts, 0.99),
            "cpu_cores": 0.4 * load * rng.lognormal(0, self.cpu_noise, steps),
            "memory_bytes": 5e8 * drift(rng, steps, 0.02),
            "restarts": rng.poisson(2e-4, steps),
        }


def unchanged(seed: int) -> Rollout:
    rng = np.random.default_rng(seed)
    service, has_stable = Service(rng), rng.random() < 2 / 3
    volume, steps = between(rng, *VOLUMES), round(between(rng, *STEPS))
    weight = rng.choice(WEIGHTS)
    past = rng.choice(HISTORIES if has_stable else HISTORIES[1:])
    load = drift(rng, past + steps, rng.uniform(0.02, 0.2))
    shares = ((1, load[:past]), (weight, load[past:]), (1 - weight, load[past:]))
    parts = [service.series(volume / weight * share, part) for share, part in shares]
    history, live, stable = (np.array(list(part.values()), float) for part in parts)
    series = tuple(SeriesKey("shop", metric) for metric in parts[0])
    return Rollout(series, 10**7, 60, history, live, stable if has_stable else None)


def measure(canaries: int, first_seed: int = 0) -> dict:
    judge, verdicts, causes = Judge(None, Settings().decision), Counter(), Counter()
    for seed in range(first_seed, first_seed + canaries):
        said = judge.replay(unchanged(seed))
        verdicts[said.verdict] += 1
        causes.update([said.cause] if said.cause else [])
    return {
        "canaries": canaries,
        "stopped": verdicts["rollback"] / canaries,
        "waiting_at_the_end": verdicts["waiting"] / canaries,
        "causes": causes,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--canaries", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
