"""A synthetic fleet small enough to fit every detector on in a moment."""

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Incident, ServiceFrame
from rollwatch.settings import Settings

STEP = 900
DAY_STEPS = 96
FIRST = 20_000 * DAY_STEPS
LENGTH = 8 * DAY_STEPS
METRICS = ("a", "b", "c", "d")
INCIDENT_STEPS = 14


def time_of(step: int) -> int:
    return (FIRST + step) * STEP


def toy_frame(
    service: str, seed: int, metrics: tuple[str, ...] = METRICS, length: int = LENGTH
) -> ServiceFrame:
    """Daily waves with correlated noise, in units that differ by service and by metric."""
    rng = np.random.default_rng(seed)
    wave = np.sin(2 * np.pi * np.arange(length) / DAY_STEPS + rng.uniform(0, 6))
    noise = 0.2 * rng.normal(size=length) + 0.2 * rng.normal(size=(len(metrics), length))
    units = 10 ** rng.uniform(0, 3, (len(metrics), 1))
    return ServiceFrame(service, metrics, FIRST, STEP, units * (10 + wave + noise))


def with_fault(
    frame: ServiceFrame,
    first: int,
    rows: tuple[int, ...] = (0,),
    size: float = 0.8,
    steps: int = INCIDENT_STEPS,
) -> Incident:
    """Raises some metrics, in place, and returns the incident."""
    frame.values[list(rows), first : first + steps] *= 1 + size
    return Incident(frame.service, time_of(first), time_of(first + steps), f"rise-{rows[0] % 2}")


def toy_dataset(services: int = 3, incidents: bool = True) -> Dataset:
    frames = [toy_frame(f"service-{index}", index) for index in range(services)]
    faults = [
        with_fault(frame, first + 9 * index, rows=((index + number) % 4,))
        for index, frame in enumerate(frames)
        for number, first in enumerate(range(300, 720, 80) if incidents else ())
    ]
    return Dataset.of(frames, incidents=faults)


def toy_settings(
    name: str = "default", steps: int = 8, seed: int = 0, **detector: object
) -> Settings:
    training = {"steps": steps, "batch_size": 32, "check_every": 20, "learning_rate": 0.005}
    return (
        Settings(seed=seed)
        .changed(detector={"name": name, "training": training}, model={"device": "cpu"})
        .changed(detector=detector)
    )
