"""A model's gates: no gross fault passes, its mistakes cost no more, and two limits on them."""

import math
from collections import defaultdict
from collections.abc import Sequence

from scipy.stats import binom

from rollwatch.core.wording import numbers, percent
from rollwatch.evaluation.compare import Duel, Pairs, with_built_in
from rollwatch.evaluation.cost import FAULT_SHARE, FEWEST_HARMLESS, Costs
from rollwatch.evaluation.figures import SHARES, counts_of, tally
from rollwatch.evaluation.results import HARMFUL, Case, Evaluation, GrossFaults, Kind
from rollwatch.registry.gate_names import RIVALS
from rollwatch.registry.records import Change, Gate, Result, Tally
from rollwatch.settings.gates import GateSettings

NO_CHANCE = 0.1
SERIES_NAMED = 3
SOUND_ROLLOUTS: tuple[Kind, ...] = ("healthy", "unlabelled")
WORDS = {
    "recall": "rollouts labelled faulty",
    "injected_recall": "injected faults",
    "false_rollback_rate": "rollouts labelled healthy",
    "alarm_rate": "real rollouts not known to be harmful",
    "window_alarm_rate": "quiet windows",
    "launch_alarm_rate": "injected harmless launches",
}
# The next step, by what a model got wrong.
MISSES = (
    "Check the labels of the faults that it misses, label more like them (`rollwatch rank`), and "
    "run again."
)
MISSES_INJECTED = (
    "Label some faulty rollouts (`rollwatch rank`), or record their outcomes, so that real faults "
    "train and judge it."
)
STOPS = "Label the rollouts that it stops wrongly as normal, and run again."
STOPS_STAND_INS = (
    "Record more real releases with their outcomes, or set `evaluation.false_rollback_budget`, and "
    "run again."
)
BLIND = (
    "Look for a rollout with such a change that is labelled normal, and correct it. If the metric "
    'cannot show harm, give it `bad = "never"`. Then run again.'
)
REPEATS = "Look at those rollouts in its review, and approve it only if you accept stopping them."
TOO_FEW = (
    "Label more rollouts (`rollwatch rank`), or try it on live ones (`rollwatch models trial`)."
)


def gross_gate(gross: GrossFaults) -> Gate:
    if not gross.passed:
        note = f"it stops a gross fault in all {gross.tried:,} series where the built-in judge does"
        note = (
            note
            if gross.tried
            else "no series could be tried: each takes a rollout that both judges pass"
        )
        note += f"; {gross.left_out:,} series were not tried" * bool(gross.left_out)
        return Gate("gross_faults", 0, 0, "passed", note)
    named = [f"{metric} of {service}" for service, metric in gross.passed[:SERIES_NAMED]]
    named += [f"{len(gross.passed) - len(named):,} more"] * (len(gross.passed) > len(named))
    note = f"it passes a gross fault that the built-in judge stops, in {', '.join(named)}"
    return Gate("gross_faults", len(gross.passed), 0, "failed", note, BLIND)


def _has_unknown(pairs: Pairs) -> bool:
    return any(case.kind == "unlabelled" and not case.succeeded for case, _ in pairs)


def _mistakes(costs: Costs) -> str:
    """Each count is the model's, against its rival's."""
    sorts: list[tuple[str, tuple[Kind, ...]]] = [
        ("faults", ("faulty", "suspect")),
        ("injected faults", ("injected",)),
        (
            f"{'presumably harmless' if _has_unknown(costs.pairs) else 'harmless'} rollouts",
            SOUND_ROLLOUTS,
        ),
        ("quiet windows", ("window",)),
        ("injected launches", ("launch",)),
    ]
    return ", ".join(
        f"{duel.stopped:,} against {duel.rival_stopped:,} of {duel.cases:,} {words}"
        for words, kinds in sorts
        if (duel := Duel.of(costs.pairs, *kinds)).stopped != duel.rival_stopped
    )


def _where(costs: Costs) -> str:
    """Names the service that bears most of the loss, if there is one."""
    losses = defaultdict[str, list[float]](list)
    for case, loss in costs.losses:
        for service in sorted(set(case.services)):
            losses[service].append(loss)
    worst = max(losses, key=lambda name: sum(losses[name]), default=None)
    if worst is None or sum(losses[worst]) <= 0 or (lost := sum(x > 0 for x in losses[worst])) < 2:
        return ""
    total = sum(loss > 0 for _, loss in costs.losses)
    how = "All" if lost == total else "Most"
    return f". {how} of its new mistakes are on {worst} ({lost:,})" * (2 * lost > total)


def _advice(costs: Costs) -> str:
    """For the sort of mistake that loses the most."""
    by_cause = defaultdict[str, float](float)
    for case, loss in costs.losses:
        if case.kind in HARMFUL:
            by_cause[MISSES_INJECTED if case.kind == "injected" else MISSES] += loss
        else:
            by_cause[STOPS_STAND_INS if case.kind in ("window", "launch") else STOPS] += loss
    return max(by_cause, key=by_cause.__getitem__)


def cost_gate(costs: Costs, rival: str, gates: GateSettings) -> Gate:
    """Its value is the model's cost, and its limit the rival's."""
    name = f"cost_against_{rival}"
    if costs.faults < gates.min_faults or costs.faults == len(costs.pairs):
        harmless = len(costs.pairs) - costs.faults
        note = f"{costs.faults} faults and {harmless} harmless cases are too few to compare them on"
        return Gate(name, None, None, "undecided", note, TOO_FEW)
    if not costs.losses:
        note = f"it makes the same mistakes as {RIVALS[rival]}, on {len(costs.pairs):,} cases"
        return Gate(name, costs.own, costs.rival, "passed", note)
    own, theirs = numbers(costs.own, costs.rival)
    note = f"its mistakes cost {own}, and {RIVALS[rival]}'s {theirs}"
    result: Result = "passed"
    if costs.own > costs.rival:
        result = "failed" if costs.chance < 1 - gates.confidence else "undecided"
        note += ", which could be chance" * (result == "undecided")
    note += f": it stops {said}" if (said := _mistakes(costs)) else ""
    if len({case.kind in HARMFUL for case, _ in costs.losses}) > 1:
        note += f". A missed fault costs as much as {gates.missed_fault_cost:g} false rollbacks"
    advice = "" if result == "passed" else _advice(costs)
    return Gate(name, costs.own, costs.rival, result, note + _where(costs), advice)


def _floor(name: str, cases: Sequence[Case], gates: GateSettings) -> Gate:
    (caught, count), least = tally(cases, name), gates.min_recall
    note = f"it catches {caught:,} of {count:,} {WORDS[name]}"
    note += f", where gates.min_recall asks for {percent(least)}"
    if caught / count >= least:
        return Gate(name, caught / count, least, "passed", note)
    is_clear = binom.cdf(caught, count, least) < 1 - gates.confidence
    advice = MISSES if name == "recall" else MISSES_INJECTED
    return Gate(name, caught / count, least, "failed" if is_clear else "undecided", note, advice)


def _cap(name: str, cases: Sequence[Case], gates: GateSettings) -> Gate:
    """A few cases can show a high rate by chance, but one in ten is not put down to that."""
    (stopped, count), most = tally(cases, name), gates.max_false_rollback_rate
    room = "chance"
    if name != "false_rollback_rate":
        most, room = min(most + FAULT_SHARE, 1), "chance and for faults that nobody labelled"
    allowed = int(binom.ppf(gates.confidence, count, most)) if most else 0
    if count >= FEWEST_HARMLESS and most <= NO_CHANCE:
        allowed = min(allowed, math.ceil(NO_CHANCE * count - 1e-9) - 1)
    note = (
        f"it stops {stopped:,} of {count:,} {WORDS[name]}, where gates.max_false_rollback_rate "
        f"allows {allowed:,}, with room for {room}"
    )
    if stopped <= allowed:
        return Gate(name, stopped / count, allowed / count, "passed", note)
    advice = STOPS if name in ("false_rollback_rate", "alarm_rate") else STOPS_STAND_INS
    return Gate(name, stopped / count, allowed / count, "failed", note, advice)


def _limits(cases: Sequence[Case], gates: GateSettings) -> list[Gate]:
    """Each on the surest cases of which there are enough."""
    count = counts_of(cases)
    few_labels = count["healthy"] < FEWEST_HARMLESS
    few_rollouts = count["healthy"] + count["unlabelled"] < FEWEST_HARMLESS
    few_faults = count["faulty"] + count["suspect"] < gates.min_faults
    caps = {
        "false_rollback_rate": count["healthy"],
        "alarm_rate": few_labels and count["unlabelled"],
        "window_alarm_rate": few_rollouts and count["window"],
        "launch_alarm_rate": few_rollouts and count["launch"],
    }
    floors = {"recall": count["faulty"], "injected_recall": few_faults and count["injected"]}
    return [
        *(_cap(name, cases, gates) for name, applies in caps.items() if applies),
        *(_floor(name, cases, gates) for name, applies in floors.items() if applies),
    ]


def _waived(gate: Gate, pairs: Pairs, costs: Costs, rival: str) -> Gate:
    """A limit must not keep a judge in service that costs no less, and misses it as far."""
    duel = Duel.of(pairs, *SHARES[gate.name])
    if gate.result == "passed" or not duel.cases or costs.own > costs.rival:
        return gate
    if duel.worse > duel.better:
        return gate
    note = f"{gate.note}; {RIVALS[rival]} does no better ({duel.rival_stopped:,} of {duel.cases:,})"
    return Gate(gate.name, gate.value, gate.limit, "waived", note)


def model_gates(
    evaluation: Evaluation, gates: GateSettings, with_champion: Pairs | None = None
) -> list[Gate]:
    """In the order in which they explain a refusal."""
    cases = evaluation.every_case
    rivals = {"built_in": with_built_in(cases)}
    rivals |= {} if with_champion is None else {"champion": with_champion}
    costs = {rival: Costs.of(pairs, gates) for rival, pairs in rivals.items()}
    found = [gross_gate(evaluation.gross)] if evaluation.gross else []
    found += [cost_gate(one, rival, gates) for rival, one in costs.items()]
    incumbent = [*rivals][-1]
    limits = _limits(cases, gates)
    return found + [_waived(one, rivals[incumbent], costs[incumbent], incumbent) for one in limits]


def false_rollbacks_gate(replayed: Sequence[Change]) -> Gate:
    """A person must accept any confirmed false rollback that only the challenger would repeat."""
    new = sum(one.challenger == "rollback" != one.champion for one in replayed)
    note = (
        f"of {len(replayed)} confirmed false rollbacks, it repeats {new} that the champion avoids"
    )
    result: Result = "undecided" if new else "passed"
    return Gate("false_rollbacks_brought_back", new, 0, result, note, REPEATS * bool(new))


def tallies(pairs: Pairs, gates: GateSettings) -> tuple[Tally, ...]:
    """The cases that the comparison rests on."""
    counted = Costs.of(pairs, gates).pairs
    found = (
        Tally("faults", *Duel.of(counted, "faulty", "suspect")[:3]),
        Tally("injected", *Duel.of(counted, "injected")[:3]),
        Tally(
            "unknown" if _has_unknown(counted) else "healthy",
            *Duel.of(counted, *SOUND_ROLLOUTS)[:3],
        ),
        Tally("windows", *Duel.of(counted, "window")[:3]),
    )
    return tuple(one for one in found if one.cases)
