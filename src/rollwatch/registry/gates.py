"""The floors that every version must reach, and what "no worse than the champion" means."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import binom

from rollwatch.evaluation.results import Comparison, Evaluation
from rollwatch.numerics.precision_recall import average_precision
from rollwatch.registry.records import Change, Gate
from rollwatch.settings import Settings
from rollwatch.settings.gates import GateSettings

SHUFFLES = 1_000
LUCK = 0.99


def _floor(name: str, value: float, limit: float, meaning: str) -> Gate:
    passed = value >= limit
    note = f"{value:.3f} is {'at least' if passed else 'below'} {limit:.3f}, {meaning}"
    return Gate(name, value, limit, "passed" if passed else "failed", note)


def _ceiling(name: str, value: float, limit: float, meaning: str) -> Gate:
    passed = value <= limit + 1e-12
    note = f"{value:.3f} is {'at most' if passed else 'above'} {limit:.3f}, {meaning}"
    return Gate(name, value, limit, "passed" if passed else "failed", note)


def _rate_ceiling(name: str, value: float, cases: int, setting: str, gates: GateSettings) -> Gate:
    """A few cases can show a high rate by chance, so the limit allows for their number."""
    most = getattr(gates, setting)
    limit = max(most, float(binom.ppf(gates.confidence, cases, most)) / cases) if most else 0.0
    return _ceiling(name, value, limit, f"gates.{setting} with room for chance in {cases:,} cases")


def _auprc_by_luck(faulty: int, healthy: int, seed: int) -> float:
    """What the luckiest of a hundred random orders reaches. With few faults, that is a lot."""
    rng, truth = np.random.default_rng(seed), np.arange(faulty + healthy) < faulty
    return float(
        np.quantile(
            [average_precision(truth, rng.random(len(truth))) for _ in range(SHUFFLES)], LUCK
        )
    )


def _auprc_floor(evaluation: Evaluation, settings: Settings) -> Gate:
    gates, faulty, healthy = settings.gates, evaluation.faulty, evaluation.healthy
    chance = faulty / (faulty + healthy)
    limit, meaning = max(
        (gates.min_auprc, "gates.min_auprc"),
        (chance + gates.min_skill * (1 - chance), f"gates.min_skill above chance ({chance:.3f})"),
        (
            _auprc_by_luck(faulty, healthy, settings.seed),
            f"which random scores reach once in 100 on {faulty} faults in {faulty + healthy}",
        ),
    )
    return _floor("auprc", evaluation.figures["auprc"].value, limit, meaning)


def model_floors(evaluation: Evaluation, settings: Settings) -> list[Gate]:
    """By people's labels where there are enough. A provisional model is also held to the rest."""
    gates, found = settings.gates, []
    value = evaluation.values()
    labelled = evaluation.faulty >= settings.evaluation.min_faults and evaluation.healthy > 0
    if labelled:
        found.append(_auprc_floor(evaluation, settings))
    if labelled and not evaluation.provisional:
        found.append(_floor("recall", value["recall"], gates.min_recall, "gates.min_recall"))
        name, setting = "false_rollback_rate", "max_false_rollback_rate"
        return [*found, _rate_ceiling(name, value[name], evaluation.healthy, setting, gates)]
    if "alarm_rate" in value:
        cases = evaluation.healthy + evaluation.unlabelled
        found.append(
            _rate_ceiling("alarm_rate", value["alarm_rate"], cases, "max_alarm_rate", gates)
        )
    else:
        found.append(unmeasured("alarm_rate", "no held-out deployment or window could be judged"))
    name = "injected_recall"
    if name in value:
        meaning = "gates.min_injected_recall; these faults are synthetic"
        return [*found, _floor(name, value[name], gates.min_injected_recall, meaning)]
    return [*found, unmeasured(name, "there was no held-out deployment to inject a fault into")]


def unmeasured(name: str, why: str) -> Gate:
    return Gate(name, None, None, "undecided", why)


def _no_worse(name: str, comparison: Comparison, margin: float, lower_is_better: bool) -> Gate:
    """Passes when a loss beyond the margin is ruled out, and fails when such a loss is clear."""
    gate = f"{name}_against_champion"
    if (change := comparison.differences.get(name)) is None:
        return unmeasured(gate, "it cannot be measured on what neither version saw")
    worst, best = (-change.high, -change.low) if lower_is_better else (change.low, change.high)
    limit = margin if lower_is_better else -margin
    said = f"the difference is {change.value:+.3f} ({change.low:+.3f} to {change.high:+.3f})"
    if worst >= -margin:
        return Gate(gate, change.value, limit, "passed", f"{said}: no worse")
    if best < 0 and abs(change.value) > margin:
        return Gate(gate, change.value, limit, "failed", f"{said}: worse")
    return Gate(gate, change.value, limit, "undecided", f"{said}: it may be worse")


def against_champion(comparison: Comparison, label_free: bool, gates: GateSettings) -> list[Gate]:
    """Paired comparisons. `label_free` says that neither version had labels to learn from."""
    if comparison.faulty >= gates.min_faults:
        detection, alarms = ("auprc", "recall"), "false_rollback_rate"
        enough = Gate("faults_to_compare", comparison.faulty, gates.min_faults, "passed", "enough")
    elif label_free and not comparison.faulty and comparison.injected >= gates.min_faults:
        detection, alarms = ("injected_auprc", "injected_recall"), "alarm_rate"
        note = "nobody has labelled a fault, so these are injected ones"
        enough = Gate("faults_to_compare", comparison.injected, gates.min_faults, "passed", note)
    else:
        note = (
            f"only {comparison.faulty} faulty deployments are new to both versions, too few to "
            "tell them apart"
        )
        return [Gate("faults_to_compare", comparison.faulty, gates.min_faults, "undecided", note)]
    ranking = _no_worse(detection[0], comparison, gates.margin, lower_is_better=False)
    trades = [
        _no_worse(detection[1], comparison, gates.recall_margin, lower_is_better=False),
        _no_worse(alarms, comparison, gates.false_rollback_margin, lower_is_better=True),
    ]
    # A threshold trades these two against each other, and that choice is a person's to make.
    return [enough, ranking, *map(_for_a_person, trades)]


def _for_a_person(gate: Gate) -> Gate:
    return replace(gate, result="undecided") if gate.result == "failed" else gate


def false_rollbacks_gate(replayed: Sequence[Change]) -> Gate:
    """A person must accept any confirmed false rollback that only the challenger would repeat."""
    new = sum(one.challenger == "rollback" != one.champion for one in replayed)
    note = (
        f"of {len(replayed)} confirmed false rollbacks, it repeats {new} that the champion avoids"
    )
    return Gate("false_rollbacks_brought_back", new, 0, "undecided" if new else "passed", note)


def detector_gates(
    figures: Mapping[str, float], champion: Mapping[str, float] | None, gates: GateSettings
) -> list[Gate]:
    """By incidents where the held-out time has any, and else by the alarm rate alone."""
    if "range_f1" not in figures:
        meaning = "gates.detector_max_alarm_rate; there are no incidents to judge by"
        found = [
            _ceiling("alarm_rate", figures["alarm_rate"], gates.detector_max_alarm_rate, meaning)
        ]
        if champion is not None:
            limit = champion["alarm_rate"] + gates.false_rollback_margin
            meaning = "the champion's plus gates.false_rollback_margin"
            found.append(
                _ceiling("alarm_rate_against_champion", figures["alarm_rate"], limit, meaning)
            )
        return found
    chance = figures["incident_rate"]
    skill = chance + gates.detector_min_skill * (1 - chance)
    found = [
        _floor(
            "range_f1",
            figures["range_f1"],
            gates.detector_min_range_f1,
            "gates.detector_min_range_f1",
        ),
        _floor(
            "auprc",
            figures["auprc"],
            skill,
            f"gates.detector_min_skill above chance ({chance:.3f})",
        ),
    ]
    if champion is None:
        return found
    for name in ("range_f1", "auprc"):
        limit, meaning = champion[name] - gates.margin, "the champion's less gates.margin"
        found.append(_floor(f"{name}_against_champion", figures[name], limit, meaning))
    return found
