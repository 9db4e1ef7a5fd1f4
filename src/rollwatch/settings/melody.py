"""SemiDOC, the trees and their hybrids, as MELODY published them."""

from typing import Literal

from pydantic import Field, PositiveFloat

from rollwatch.settings.base import Section

OneClassMethod = Literal["semidoc", "deep-svdd", "deep-sad"]


class MelodySettings(Section):
    """SemiDOC, the trees and their hybrids, as MELODY published them. The rivals share these."""

    featurizers: tuple[Literal["rules", "algorithms"], ...] = Field(
        ("rules", "algorithms"), min_length=1
    )
    """The groups of per-metric features that the models read."""
    metadata: bool = True
    """Whether the models also read each deployment's metadata."""
    members: int = Field(3, ge=1)
    """How many networks, and how many LightGBM models, are trained and averaged."""
    one_class: OneClassMethod = "semidoc"
    """The network in the hybrids."""
    distance: Literal["hamming", "euclidean"] = "hamming"
    """SemiDOC's distance. Hamming is relaxed to L1, so that it has a gradient."""
    margins: tuple[PositiveFloat, ...] = Field((1.0, 10.0, 100.0), min_length=1)
    """How far SemiDOC pushes faults from normal deployments. Validation picks one."""
    centre: Literal["binary", "mean"] = "binary"
    """SemiDOC's centre: the mean of the untrained embeddings, rounded to 0 and 1 or not."""
    radius_quantile: float = Field(1.0, gt=0, le=1)
    """The share of normal deployments inside the radius. Try 0.99 if some bot labels are wrong."""
    width: int = Field(128, ge=2)
    """The size of both layers of a network."""
    steps: int = Field(100_000, ge=1)
    """The most batches. A network stops after 500 epochs, or once its held-out loss levels off."""
    batch_size: int = Field(256, ge=1)
    """Normal deployments in a batch."""
    learning_rate: float = Field(1e-3, gt=0)
    """Adam's learning rate."""
    weight_decay: float = Field(1e-4, ge=0)
    """Adam's weight decay."""
    trees: int = Field(100, ge=1)
    """Trees in each LightGBM model or random forest."""
    tree_depth: int = Field(5, ge=1, le=16)
    """The depth of LightGBM's trees."""
    tree_rate: float = Field(0.1, gt=0)
    """LightGBM's learning rate."""
