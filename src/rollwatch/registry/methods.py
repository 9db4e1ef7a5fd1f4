"""The built-in methods in a few plain words. Schedulers import this, so it loads none of them."""

from importlib.metadata import entry_points

from rollwatch.registry.kinds import Kind

LABEL_SETS = {
    "agreed": "what a clear majority of people say, leaving out disputes",
    "hard": "faulty only if every labeler is sure, and else normal",
    "soft": "faulty if every labeler thinks it likely, and else normal",
    "naive": "only releases that every labeler puts on the same side",
}
METHODS: dict[Kind, dict[str, str]] = {
    "model": {
        "default": "SemiAD: networks and boosted trees that correct the built-in judge",
        "semiad": "another name for the default",
        "semiad-generalist": "the default, which also reads the generalist on unknown metrics",
        "rule": "a fixed rule, which learns only its threshold",
        "melody-m": "MELODY, averaging a network and trees",
        "melody-s": "MELODY, a network and then trees",
        "deep-svdd": "a network that learns only what is normal",
        "deep-sad": "a network that learns from normal and a few faulty releases",
        "random-forest": "a random forest, which needs many labels",
        "lightgbm": "boosted trees, which need many labels",
    },
    "detector": {
        "default": "simple statistics of each service's own past",
        "generalist": "one network for all services, taught on injected faults",
        "ensemble": "several detectors combined",
        "mahalanobis": "distance from the fleet's usual values",
        "mahalanobis-per-service": "distance from each service's usual values",
        "pca": "what the main patterns do not explain",
        "autoencoder": "what a network cannot reconstruct",
        "deep-svdd": "a network that learns only what is normal",
        "deep-sad": "a network that also learns from incidents",
        "deep-sad-conv": "deep-sad with convolutions",
        "tranad": "a transformer that reconstructs windows",
        "divad": "a network that sets services' differences aside",
        "divad-gaussian": "divad with a plain Gaussian prior",
        "divad-dense": "divad with dense layers",
        "divad-dense-gaussian": "divad with dense layers and a Gaussian prior",
        "ceadal": "contrastive learning from incidents",
        "ceadal-conv": "ceadal with convolutions",
        "teadal": "triplet learning from incidents",
        "teadal-conv": "teadal with convolutions",
        "uni-ad": "one shared transformer for all services",
        "mace": "reconstruction from each service's main frequencies",
        "ymir": "a bank of statistical detectors",
        "ymir-semi": "ymir, corrected by a few incidents",
        "ymir-supervised": "ymir, taught by incidents",
    },
}


def methods_of(kind: Kind) -> dict[str, str]:
    """With those that installed packages add."""
    added = sorted(entry_points(group=f"rollwatch.{kind}s").names - METHODS[kind].keys())
    return METHODS[kind] | dict.fromkeys(added, "added by a package")
