"""The toy fleet as a detector is given it."""

from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.fleet import fleet_of, recipe_for
from rollwatch.testing.fleet import LENGTH, time_of


def fleet_for(dataset, settings):
    until = time_of(10 * LENGTH)
    recipe = recipe_for(DETECTORS.load(settings.detector.name), dataset, until, settings)
    return fleet_of(dataset, until, recipe, settings)
