"""Work that is cheaper by the batch. Nothing waits for a batch to fill."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Batches(Generic[Item, Result]):
    """A thread that comes free takes whatever has queued meanwhile, up to `most` items."""

    def __init__(
        self, work: Callable[[list[Item]], Sequence[Result]], threads: int, most: int
    ) -> None:
        self._work, self._most = work, most
        self._threads = ThreadPoolExecutor(threads, "batch")
        self._queued: deque[tuple[Item, Future[Result]]] = deque()
        self._taking = threading.Lock()

    def shutdown(self) -> None:
        self._threads.shutdown()

    def submit(self, item: Item) -> Future[Result]:
        future: Future[Result] = Future()
        self._queued.append((item, future))
        self._threads.submit(self._work_once)
        return future

    def _work_once(self) -> None:
        with self._taking:
            taken = [self._queued.popleft() for _ in range(min(len(self._queued), self._most))]
        batch = [(item, future) for item, future in taken if future.set_running_or_notify_cancel()]
        if not batch:
            return
        try:
            results = self._work([item for item, _ in batch])
        except Exception as error:
            for _, future in batch:
                future.set_exception(error)
        else:
            for (_, future), result in zip(batch, results, strict=True):
                future.set_result(result)
