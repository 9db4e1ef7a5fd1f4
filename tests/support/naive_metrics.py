"""Slow, obvious twins of the compiled metrics."""

import numpy as np


def _points(ranges):
    return [set(range(start, end)) for start, end in ranges]


def _early(whole, pieces):
    size, last = len(whole), max(whole)
    if size == 1:
        return float(len(pieces))
    weights = [last - point for point in sorted(whole)]
    return sum(
        len(piece) / size * sum(last - point for point in piece) / sum(weights[: len(piece)])
        for piece in pieces
    )


def range_quality(real, predicted):
    """(precision, recall) at AD1 to AD4."""
    real, predicted = _points(real), _points(predicted)
    precisions, recalls = [], []
    for alarm in predicted:
        hits = [alarm & whole for whole in real if alarm & whole]
        share = sum(map(len, hits)) / len(alarm)
        precisions.append([share, share, share, share if len(hits) <= 1 else 0])
    for whole in real:
        pieces = [alarm & whole for alarm in predicted if alarm & whole]
        early = _early(whole, pieces)
        covered = sum(map(len, pieces)) / len(whole)
        recalls.append([bool(pieces), covered, early, early if len(pieces) == 1 else 0])
    means = [np.mean(each, axis=0) if each else np.ones(4) for each in (precisions, recalls)]
    return np.transpose(means)


def _soft_labels(real, length, width):
    labels = np.zeros(length)
    for start, end in real:
        labels[start:end] += 1
        for distance in range(1, width // 2 + 1):
            for point in (start - distance, end - 1 + distance):
                if 0 <= point < length:
                    labels[point] += np.sqrt(1 - distance / width)
    return np.minimum(labels, 1)


def _zones(real, reach):
    zones = []
    for start, end in real:
        if zones and start - reach < zones[-1][1]:
            zones[-1][1] = end + reach
        else:
            zones.append([max(start - reach, 0), end + reach])
    return zones


def vus_pr(real, scores, buffer):
    scores = np.asarray(scores)
    inside = _soft_labels(real, len(scores), 0) == 1
    thresholds = np.sort(scores)[::-1][np.linspace(0, len(scores) - 1, 250).astype(int)]
    areas = []
    for width in range(buffer + 1):
        labels, zones = _soft_labels(real, len(scores), width), _zones(real, width // 2)
        area = reached = 0.0
        for threshold in thresholds:
            flagged = scores >= threshold
            hits = labels @ flagged
            beside = hits - np.count_nonzero(flagged & inside)
            found = sum(flagged[start:end].any() for start, end in zones) / len(zones)
            recall = min(1, hits / (np.count_nonzero(inside) + beside / 2)) * found
            area += hits / np.count_nonzero(flagged) * (recall - reached)
            reached = recall
        areas.append(area)
    return np.mean(areas)
