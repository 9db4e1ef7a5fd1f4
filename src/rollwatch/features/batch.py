"""Features, or anything else, for many deployments at once."""

from collections.abc import Sequence

from rollwatch.data.dataset import Dataset
from rollwatch.data.records import Deployment
from rollwatch.features.parallel import Result, Work, each_deployment
from rollwatch.progress import track
from rollwatch.settings import Settings


def map_deployments(
    work: Work[Result],
    dataset: Dataset,
    deployments: Sequence[Deployment],
    settings: Settings,
    what: str,
) -> list[Result]:
    """`work(dataset, deployment)` for each deployment, in the order given.

    On a Dask cluster `work` travels to the workers, so it must be a module's function or a
    `functools.partial` of one.
    """
    pairs = each_deployment(work, dataset, deployments, settings)
    results = {one.id: result for one, result in track(pairs, what, len(deployments))}
    return [results[deployment.id] for deployment in deployments]
