"""Runs one function over many deployments, on every core or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, TypeVar

from rollwatch.core.calls import CallGraph
from rollwatch.core.cores import cores
from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.records import Deployment
from rollwatch.decision.blame.past import graph_of
from rollwatch.decision.memory import PastMemory
from rollwatch.errors import InputError, UnavailableError
from rollwatch.settings import Settings

Result = TypeVar("Result")
Work = Callable[[Dataset, Deployment], Result]

BATCH_SIZE = 256
CONNECT_SECONDS = 20
WORKER_SECONDS = 120


def by_service(deployments: Sequence[Deployment]) -> list[list[Deployment]]:
    """Batches that share their first service, in an order that loads each service once."""
    ordered = sorted(deployments, key=lambda one: (sorted(one.services), one.start, one.id))
    groups = (list(group) for _, group in groupby(ordered, key=lambda one: min(one.services)))
    return [
        group[first : first + BATCH_SIZE]
        for group in groups
        for first in range(0, len(group), BATCH_SIZE)
    ]


def _on_threads(
    work: Work[Result], dataset: Dataset, batches: list[list[Deployment]]
) -> Iterator[tuple[Deployment, Result]]:
    pool = ThreadPoolExecutor(cores(), thread_name_prefix="rollwatch")
    try:
        for batch in batches:
            # Loaded here, or every thread would load it for itself.
            if (service := min(batch[0].services)) in dataset.services:
                dataset.frame(service)
            yield from zip(batch, pool.map(partial(work, dataset), batch), strict=True)
    finally:
        pool.shutdown(cancel_futures=True)


def _own_series(held: Mapping[str, OwnSeries], deployment: Deployment) -> OwnSeries:
    return held[deployment.id]


def _portable(
    dataset: Dataset, batch: list[Deployment], graph: CallGraph, memory: PastMemory
) -> Dataset:
    """With the series of a batch, its neighbours and their memory, so a worker needs no store."""
    services = {service for one in batch for service in one.services}
    near = {name for one in services for name in graph.dependencies([one])}
    near |= set(graph.callers(services))
    batch = batch + [other for one in batch for other in dataset.beside(one, near)]
    batch += {one.id: one for each in batch for one, _ in memory.sources_of(each)}.values()
    services |= near | {service for one in batch for service in one.services}
    frames = {service: dataset.frame(service) for service in services & set(dataset.services)}
    own = {one.id: dataset.own_series(one) for one in batch}
    return replace(dataset, frame=frames.__getitem__, own_series=partial(_own_series, own))


def _work_through(work: Work[Result], dataset: Dataset, batch: list[Deployment]) -> list[Result]:
    return [work(dataset, deployment) for deployment in batch]


def dask_client(address: str, seconds: float = WORKER_SECONDS) -> Any:
    """A client of the scheduler, once it has a worker."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("stores.dask_scheduler needs: pip install 'rollwatch[dask]'") from error
    try:
        client = Client(address, timeout=min(seconds, CONNECT_SECONDS), set_as_default=False)
    except (OSError, ValueError) as error:
        raise UnavailableError(f"stores.dask_scheduler: cannot reach {address}: {error}") from error
    try:
        client.wait_for_workers(1, timeout=seconds)
    except TimeoutError as error:
        client.close()
        raise UnavailableError(f"the Dask scheduler at {address} has no workers") from error
    return client


def _on_dask(
    work: Work[Result], dataset: Dataset, batches: list[list[Deployment]], settings: Settings
) -> Iterator[tuple[Deployment, Result]]:
    graph, memory = graph_of(dataset, settings), PastMemory(dataset, settings)
    with dask_client(str(settings.stores.dask_scheduler)) as client:
        # Enough to keep every worker busy, and no more: each batch carries whole services.
        limit = 2 * sum(client.nthreads().values())
        running: deque[tuple[list[Deployment], Any]] = deque()
        for index, batch in enumerate(batches, start=1):
            task = partial(_work_through, work, _portable(dataset, batch, graph, memory), batch)
            [sent] = client.scatter([task], hash=False)
            running.append((batch, client.submit(partial.__call__, sent, pure=False)))
            while running and (len(running) >= limit or index == len(batches)):
                done, future = running.popleft()
                yield from zip(done, future.result(), strict=True)


def each_deployment(
    work: Work[Result], dataset: Dataset, deployments: Sequence[Deployment], settings: Settings
) -> Iterator[tuple[Deployment, Result]]:
    """Yields each deployment with `work(dataset, deployment)`, service by service."""
    batches = by_service(deployments)
    if batches and settings.stores.dask_scheduler:
        return _on_dask(work, dataset, batches, settings)
    return _on_threads(work, dataset, batches)
