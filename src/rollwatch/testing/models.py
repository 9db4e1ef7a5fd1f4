"""What every deployment model promises."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from rollwatch.core.records import Deployment, Truth
from rollwatch.features.pooling import pool
from rollwatch.models.bundle import save_bundle
from rollwatch.models.training import plan
from rollwatch.testing.fleet import STEP, toy_dataset, toy_settings
from rollwatch.training.featurizing import featurize_one
from rollwatch.training.stacking import load_bundle, train_model


def check_model(name: str) -> None:
    """Fits a model on a toy fleet, and tries it."""
    settings = toy_settings().changed(model={"name": name}, melody={"steps": 20, "members": 2})
    toy = toy_dataset()
    starts = [(one.service, one.start - lead * STEP) for one in toy.incidents for lead in (3, 30)]
    deployments = [
        Deployment(
            str(place), (service,), at, at + 12 * STEP, "train" if place % 3 else "validation"
        )
        for place, (service, at) in enumerate(starts)
    ]
    truths = {one.id: Truth(int(one.id) % 2 == 0, "people") for one in deployments}
    dataset = replace(toy, deployments=tuple(deployments))
    spec = plan(dataset, truths, settings).spec
    features = {one.id: featurize_one(dataset, one, spec, settings, True) for one in deployments}
    bundle, again = (train_model(dataset, truths, features, settings) for _ in range(2))
    first = featurize_one(dataset, deployments[0], spec, settings, extra=bundle.detector)
    model, pooled = bundle.model, pool(first.real)
    scores, shares = model.score(pooled), model.shares(pooled, 5)
    assert scores.shape == (12,) and ((scores >= 0) & (scores <= 1)).all(), "a score is not 0 to 1"
    assert_allclose(model.score(pooled.rows([5])), scores[5], 1e-5, err_msg="it reads other rows")
    assert shares.shape == (len(pooled.series),) and (shares >= 0).all(), "a share is wrong"
    assert np.isfinite(model.embed(pooled)).all(), "the embedding is not finite"
    assert_array_equal(again.model.score(pooled), scores, "it is unseeded")
    with TemporaryDirectory() as folder:
        save_bundle(bundle, saved := Path(folder, "bundle"))
        assert {path.suffix for path in saved.rglob("*.*")} <= {".json", ".txt", ".safetensors"}
        assert_array_equal(load_bundle(saved).model.score(pooled), scores, "it reloads otherwise")
