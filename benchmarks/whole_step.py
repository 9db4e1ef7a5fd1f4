"""One step of MELODY (features, six models, decision) against the straightforward build.

That build has NumPy features, eager PyTorch and LightGBM's scikit-learn wrapper. Both hold the
same weights and trees, and must give the same scores. The data is synthetic.
"""

import json
import time
import warnings
from dataclasses import replace

import numpy as np
import torch
from lightgbm import LGBMClassifier

from rollwatch.core.records import Rollout, SeriesKey
from rollwatch.decision.judge import Judge
from rollwatch.features.extractor import Extractor
from rollwatch.features.layout import Layout
from rollwatch.features.melody import ALGORITHM_COLUMNS, ALGORITHMS, RULE_COLUMNS, RULES
from rollwatch.features.pooling import pool_at_end
from rollwatch.features.spec import FeatureSpec
from rollwatch.models.bundle import Bundle
from rollwatch.models.methods.melody.hybrid import MelodyMean
from rollwatch.models.methods.melody.one_class import Networks, fit_scaling, scaled
from rollwatch.models.methods.melody.semidoc import Objective, train_encoder, weights_of
from rollwatch.numerics.forest import Forest
from rollwatch.settings import Settings
from tests.support.feature_twins import melody_step

SERIES = tuple(SeriesKey("service", f"m{number:02}") for number in range(47))
HISTORY, STEPS, EXAMPLES, MEMBERS = 2880, 16, 600, 3
SETTINGS = Settings().changed(melody={"steps": 30})
SPEC = FeatureSpec.of(SETTINGS, 60, ["melody"])
COLUMNS = RULE_COLUMNS + ALGORITHM_COLUMNS
CHANNELS = (*RULES, *ALGORITHMS)
OBJECTIVE = Objective("semidoc", hamming=True, margin=100.0)


def rollout(rng, history, faulty):
    values = rng.normal(100, 5, (len(SERIES), history + STEPS))
    values[rng.choice(len(SERIES), 5), history + 4 :] += 10 * faulty
    return Rollout(SERIES, 0, 60, values[:, :history], values[:, history:])


class Straightforward:
    """The six models as their libraries hand them over. Weak faults make the trees grow deep."""

    def __init__(self, rng):
        faulty = rng.random(EXAMPLES) < 0.3
        rollouts = (rollout(rng, 300, each) for each in faulty)
        ends = [pool_at_end(Extractor(SPEC, one, SETTINGS.decision).signals) for one in rollouts]
        self.layout = Layout.fit(ends, COLUMNS)
        rows = np.concatenate([self.layout.matrix(end) for end in ends])
        self.scaling, self.normal = fit_scaling(rows), rows[~faulty]
        inputs = torch.as_tensor(scaled(rows, self.scaling))
        self.encoders = [
            train_encoder(inputs[~faulty], inputs[faulty], OBJECTIVE, SETTINGS.melody, seed)
            for seed in range(MEMBERS)
        ]
        self.radii = [self.distance(one, inputs[~faulty]).max() for one in self.encoders]
        options = {"max_depth": 5, "colsample_bytree": 0.8, "verbosity": -1, "n_jobs": 1}
        self.trees = [
            LGBMClassifier(random_state=seed, **options).fit(rows, faulty)
            for seed in range(MEMBERS)
        ]

    @staticmethod
    @torch.no_grad()
    def distance(encoder, inputs):
        return OBJECTIVE.distance(encoder(inputs), encoder.centre)

    def step(self, history, live, signals):
        signals.append(melody_step(history, live))
        pools = {"max": np.max(signals, axis=0), "mean": np.mean(signals, axis=0)}
        names = (column.split("_") for column in COLUMNS)
        columns = [pools[pool][:, CHANNELS.index(name)] for name, pool in names]
        row = np.column_stack(columns).reshape(1, -1).astype(np.float32)
        units, means, spreads = self.scaling
        inputs = torch.as_tensor((np.log1p(row / units) - means) / spreads, dtype=torch.float32)
        scores = [
            min(float(self.distance(encoder, inputs) / radius), 1.0)
            for encoder, radius in zip(self.encoders, self.radii, strict=True)
        ]
        return np.mean(scores + [trees.predict_proba(row)[0, 1] for trees in self.trees])

    def compiled(self):
        weights = [weights_of(encoder) for encoder in self.encoders]
        networks = Networks.of(weights, self.scaling, True, self.normal, 1.0)
        forest = Forest([trees.booster_.model_to_string() for trees in self.trees])
        bundle = Bundle("melody-m", MelodyMean(self.layout, networks, forest, 0.0), SPEC)
        return Judge(bundle, SETTINGS.decision)


def timed(call, *arguments):
    """In CPU time: on a busy machine, wall time would count more against the slower build."""
    started = time.process_time()
    return call(*arguments), time.process_time() - started


def measure() -> dict:
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    plain = Straightforward(rng)
    judge, slow, fast, opening = plain.compiled(), [], [], []
    for _ in range(5):
        whole, signals = rollout(rng, HISTORY, faulty=True), []
        lives = [whole.live[:, :steps] for steps in range(1, STEPS + 1)]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            expected = [timed(plain.step, whole.history, live, signals) for live in lives]
        session, seconds = timed(judge.open, replace(whole, live=whole.live[:, :0]))
        opening.append(seconds)
        fast += [timed(session.update, live)[1] for live in lives]
        slow += [seconds for _, seconds in expected]
        scores = [score for score, _ in expected]
        np.testing.assert_allclose(session.assessment.scores, scores, atol=0.01)
    step, plain_step, opened = (float(np.median(each)) for each in (fast, slow, opening))
    return {
        "step_ms": step * 1e3,
        "straightforward_step_ms": plain_step * 1e3,
        "times_faster": plain_step / step,
        "opening_ms": opened * 1e3,
        "opening_in_straightforward_steps": opened / plain_step,
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
