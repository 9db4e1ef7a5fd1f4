"""The gates against what would judge without this model, and what would help when one fails."""

from collections.abc import Iterable

from rollwatch.evaluation.compare import (
    Duel,
    Pairs,
    duels_by_change,
    duels_by_service,
    with_built_in,
    with_known_ending,
)
from rollwatch.evaluation.results import Evaluation, Kind
from rollwatch.registry.records import Gate, Result, Tally
from rollwatch.settings.gates import GateSettings

CATCHES: dict[str, tuple[tuple[Kind, ...], str]] = {
    "real_faults": (("faulty", "suspect"), "real rollouts that were harmful"),
    "injected_faults": (("injected",), "injected faults"),
}
ALARMS: dict[str, tuple[tuple[Kind, ...], str]] = {
    "real_alarms": (("healthy", "unlabelled"), "real rollouts that were harmless"),
    "window_alarms": (("window",), "quiet windows"),
    "launch_alarms": (("launch",), "injected harmless launches"),
}
# With many services, one of them loses a few verdicts by chance.
SERVICE_CHANCE = 0.02
WOULD_HELP = "What would help:"
FEWER_ALARMS = (
    'label its false rollbacks "normal", or run `rollwatch backtest`, which suggests tolerances.'
)
MORE_CATCHES = (
    "label some faulty rollouts (`rollwatch rank` picks them), record outcomes, and declare the "
    "kind of each metric that `rollwatch check` shows as unknown."
)


def _no_worse(name: str, duel: Duel, what: str, margin: float, gates: GateSettings) -> Gate:
    """One verdict is never enough to tell two judges apart."""
    result: Result = "passed"
    if duel.loss > margin and duel.worse - duel.better > 1:
        result = "failed" if duel.chance < 1 - gates.confidence else "undecided"
    ending = {"passed": "no worse", "failed": "worse", "undecided": "it may be worse"}[result]
    note = (
        f"of {duel.cases:,} {what} it stops {duel.stopped:,}, and the built-in judge "
        f"{duel.rival_stopped:,}: {ending}"
    )
    return Gate(f"{name}_against_built_in", duel.loss, margin, result, note)


def against_built_in(evaluation: Evaluation, gates: GateSettings) -> list[Gate]:
    """A gate's value is the share of its cases that the model loses, less those that it wins."""
    pairs = with_known_ending(with_built_in(evaluation.cases))
    found = [
        _no_worse(name, duel, what, margin, gates)
        for groups, margin in ((CATCHES, gates.margin), (ALARMS, gates.false_rollback_margin))
        for name, (kinds, what) in groups.items()
        if (duel := Duel.of(pairs, *kinds)).cases
    ]
    if len(by_kind := duels_by_change(pairs, "injected")) > 1:
        kind = max(by_kind, key=lambda name: by_kind[name].loss)
        what = f"faults of its weakest kind ({kind.replace('_', ' ')})"
        found.append(_no_worse("each_fault", by_kind[kind], what, gates.recall_margin, gates))
    return [*found, *worse_services(pairs, "built_in")]


def worse_services(pairs: Pairs, rival: str) -> list[Gate]:
    """A gain over the fleet can hide a loss on one service, which a person must accept."""
    duels = duels_by_service(pairs)
    worse = [
        f"{name} ({duel.worse} worse verdicts and {duel.better} better, of {duel.cases})"
        for name, duel in duels.items()
        if duel.chance < SERVICE_CHANCE
    ]
    note = f"clearly worse on {', '.join(worse)}" if worse else "no service is clearly worse"
    result: Result = "undecided" if worse else "passed"
    return [Gate(f"services_against_{rival}", len(worse), 0, result, note)] if duels else []


def against_largest_z(evaluation: Evaluation, gates: GateSettings) -> list[Gate]:
    """That rival cannot serve, so losing to it only asks for a person's look."""
    rival = evaluation.largest_z
    if rival is None or (gain := rival.differences.get("auprc")) is None:
        return []
    worse = gain.high < 0 and -gain.value > gates.margin
    note = (
        f"it has {rival.challenger['auprc']:.3f}, and the largest z-score "
        f"{rival.champion['auprc']:.3f}: {'clearly' if worse else 'not clearly'} worse"
    )
    result: Result = "undecided" if worse else "passed"
    return [Gate("auprc_against_largest_z", gain.value, -gates.margin, result, note)]


def tallies(pairs: Pairs) -> tuple[Tally, ...]:
    """Real rollouts where there are any, and else their synthetic stand-ins."""
    known = with_known_ending(pairs)
    faults, healthy = Duel.of(known, "faulty", "suspect"), Duel.of(known, "healthy", "unlabelled")
    found = (
        Tally("faults", *faults[:3])
        if faults.cases
        else Tally("injected", *Duel.of(known, "injected")[:3]),
        Tally("healthy", *healthy[:3])
        if healthy.cases
        else Tally("windows", *Duel.of(known, "window")[:3]),
    )
    return tuple(one for one in found if one.cases)


def what_would_help(found: Iterable[Gate]) -> tuple[str, ...]:
    names = [gate.name for gate in found if gate.result != "passed" and gate.value is not None]
    alarms = [
        any(word in name for word in ("alarm", "false_rollback", "services")) for name in names
    ]
    advice = dict.fromkeys(FEWER_ALARMS if alarm else MORE_CATCHES for alarm in alarms)
    return tuple(f"{WOULD_HELP} {one}" for one in advice)
