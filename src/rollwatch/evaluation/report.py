"""A model's evaluation as one HTML file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from rollwatch.core.time import iso
from rollwatch.evaluation import added, plots, slate
from rollwatch.evaluation.compare import Duel, duels_by_change, with_built_in
from rollwatch.evaluation.figures import SHARES, tally
from rollwatch.evaluation.pages import Plot, write_page
from rollwatch.evaluation.results import Case, Comparison, Evaluation, Figure, Kind
from rollwatch.settings import Settings

MISTAKES_SHOWN = 30


class Wording(NamedTuple):
    title: str
    form: str
    meaning: str


LABELLED = {
    "auprc": Wording("AUPRC", ".3f", "How well scores rank faults above healthy deployments"),
    "precision": Wording("Precision", ".1%", "Rollbacks that were right"),
    "recall": Wording("Recall", ".1%", "Faults that were rolled back"),
    "f1": Wording("F1", ".3f", "The harmonic mean of precision and recall"),
    "false_rollback_rate": Wording(
        "False rollbacks", ".1%", "Those labelled healthy that were rolled back"
    ),
    "false_rollbacks_per_week": Wording(
        "False rollbacks a week", ".1f", "Only those that a label confirms"
    ),
    "steps_to_detection": Wording(
        "Steps to detection", ".1f", "Median from the incident's onset, or else from the start"
    ),
}
UNLABELLED = {
    "alarm_rate": Wording("Alarm rate", ".1%", "Those that were rolled back, rightly or not"),
    "alarms_per_week": Wording(
        "Alarms a week", ".1f", "The confirmed false rollbacks, and those that nobody has labelled"
    ),
}
SUSPECT = {
    "suspect_recall": Wording("Recall (likely harmful)", ".1%", "Those that were rolled back")
}
WINDOWS = {"window_alarm_rate": Wording("Alarm rate (windows)", ".1%", "Windows that alarmed")}
INJECTED = {
    "injected_recall": Wording("Recall (injected)", ".1%", "Injected faults that were rolled back"),
    "injected_auprc": Wording(
        "AUPRC (injected)", ".3f", "How well scores rank them above untouched deployments"
    ),
    "injected_steps_to_detection": Wording(
        "Steps to detection (injected)", ".1f", "Median from the injected onset"
    ),
    "launch_alarm_rate": Wording(
        "Harmless launches stopped (injected)", ".1%", "Warm-ups, small rises and single restarts"
    ),
}
WORDINGS = LABELLED | UNLABELLED | SUSPECT | WINDOWS | INJECTED
GROUPS: dict[str, tuple[Kind, ...]] = {
    "Real, labelled faulty": ("faulty",),
    "Real, likely harmful": ("suspect",),
    "Real, not known to be harmful": ("healthy", "unlabelled"),
    "Windows": ("window",),
}


class Section(NamedTuple):
    title: str
    note: str
    rows: list[list[str]]
    plots: list[Plot]


class Link(NamedTuple):
    text: str
    address: str


def _shown(name: str, value: float | None, sign: str = "") -> str:
    return "-" if value is None else format(value, sign + WORDINGS[name].form)


def _with_interval(name: str, figure: Figure, sign: str = "") -> list[str]:
    value, low, high = (_shown(name, x, sign) for x in (figure.value, figure.low, figure.high))
    return [value, f"{low} to {high}"]


def _rows(evaluation: Evaluation, wordings: Mapping[str, Wording]) -> list[list[str]]:
    def counted(name: str) -> str:
        return "{:,} of {:,}".format(*tally(evaluation.cases, name)) if name in SHARES else ""

    return [
        [
            wording.title,
            *_with_interval(name, evaluation.figures[name]),
            counted(name),
            wording.meaning,
        ]
        for name, wording in wordings.items()
        if name in evaluation.figures
    ]


def _cases(evaluation: Evaluation, *kinds: Kind) -> list[Case]:
    return [case for case in evaluation.cases if case.kind in kinds]


def _labelled_section(evaluation: Evaluation) -> Section:
    cases = _cases(evaluation, "faulty", "healthy")
    drawn = [plots.score_spread(cases, evaluation.threshold)]
    if evaluation.faulty and evaluation.healthy:
        drawn += [
            plots.precision_recall(cases),
            plots.reliability_diagram(evaluation.reliability),
            plots.detection_speed(_cases(evaluation, "faulty")),
        ]
    note = f"{evaluation.faulty:,} faulty and {evaluation.healthy:,} healthy, by people's labels."
    note += " If those were picked by hand, their rates need not hold for the rest."
    return Section("On labelled deployments", note, _rows(evaluation, LABELLED), drawn)


def _unlabelled_section(evaluation: Evaluation) -> Section:
    note = (
        f"{evaluation.unlabelled:,} unlabelled and {evaluation.healthy:,} healthy. "
        "Some of the unlabelled may be faulty, so not every alarm is a false one."
    )
    drawn = [plots.score_spread(_cases(evaluation, "unlabelled", "healthy"), evaluation.threshold)]
    title = "On all real rollouts that are not known to be faulty"
    return Section(title, note, _rows(evaluation, UNLABELLED), drawn)


def _suspect_section(evaluation: Evaluation) -> Section:
    note = "Nobody labelled these, but a person rolled them back, or an incident followed."
    return Section(
        "On real rollouts that were likely harmful", note, _rows(evaluation, SUSPECT), []
    )


def _window_section(evaluation: Evaluation) -> Section:
    note = "Nothing was released in these, so they are easier than rollouts."
    return Section("On windows cut from quiet metrics", note, _rows(evaluation, WINDOWS), [])


def _against_built_in(evaluation: Evaluation) -> list[list[str]]:
    pairs = with_built_in(evaluation.every_case)
    duels = {title: Duel.of(pairs, *kinds) for title, kinds in GROUPS.items()}
    injected: dict[Kind, str] = {"injected": "Injected fault", "launch": "Injected, harmless"}
    for kind, title in injected.items():
        for change, duel in duels_by_change(pairs, kind).items():
            duels[f"{title}: {change.replace('_', ' ')}"] = duel
    return [
        [title, *(f"{count:,}" for count in (duel.cases, duel.stopped, duel.rival_stopped))]
        for title, duel in duels.items()
        if duel.cases
    ]


def _injected_section(evaluation: Evaluation) -> Section:
    faults = _cases(evaluation, "injected")
    note = (
        f"Every figure and plot here rests on {len(faults):,} synthetic faults and "
        f"{evaluation.launch:,} harmless changes, added to held-out deployments or windows. They "
        "are of the kinds that a model trains on, so expect a lower recall of real faults."
    )
    drawn = [plots.score_spread(faults, evaluation.threshold), plots.detection_speed(faults)]
    return Section("On injected faults (synthetic)", note, _rows(evaluation, INJECTED), drawn)


def _service_table(evaluation: Evaluation) -> tuple[list[str], list[list[str]]]:
    kinds = [kind for kind in plots.COLOURS if getattr(evaluation, kind)]
    wanted = ["auprc", "recall", "false_rollback_rate", "steps_to_detection", "injected_recall"]
    wanted += ["alarm_rate"] if evaluation.unlabelled else []
    names = [name for name in wanted if name in evaluation.figures]
    header = ["Service", *map(str.capitalize, kinds), *(WORDINGS[name].title for name in names)]
    return header, [
        [
            each.service,
            *(f"{getattr(each, kind):,}" for kind in kinds),
            *(_shown(name, each.figures.get(name)) for name in names),
        ]
        for each in evaluation.services
    ]


def _differences(comparison: Comparison | None) -> list[list[str]]:
    return [
        [
            wording.title,
            _shown(name, comparison.challenger[name]),
            _shown(name, comparison.champion[name]),
            *_with_interval(name, comparison.differences[name], "+"),
        ]
        for name, wording in WORDINGS.items()
        if comparison and name in comparison.differences
        if name not in UNLABELLED or comparison.unlabelled
    ]


def _mistakes(evaluation: Evaluation) -> list[Sequence[str]]:
    labelled = _cases(evaluation, "faulty", "healthy")
    wrong = [case for case in labelled if (case.kind == "faulty") != (case.verdict == "rollback")]
    wrong.sort(key=lambda case: -abs(case.score - evaluation.threshold))
    return [
        (c.id, " ".join(c.services), iso(c.start), c.kind, c.verdict, f"{c.score:.3f}")
        for c in wrong
    ]


def _changed(evaluation: Evaluation, settings: Settings) -> list[Sequence[object]]:
    return [
        (
            Link(one.id, added.link_to(one.id, settings)),
            " ".join(one.services),
            iso(one.start),
            one.built_in,
            one.verdict,
            added.how_changed(added.is_faulty(one), one.built_in, one.verdict),
        )
        for one in added.changed(evaluation.every_case)
    ]


def write_report(
    path: Path, evaluation: Evaluation, settings: Settings, comparison: Comparison | None = None
) -> None:
    """Writes a page that loads nothing, and keeps figures on injected faults apart."""
    sections = [
        section(evaluation)
        for section, cases in (
            (_labelled_section, evaluation.faulty + evaluation.healthy),
            (_unlabelled_section, evaluation.unlabelled),
            (_suspect_section, evaluation.suspect),
            (_window_section, evaluation.window),
            (_injected_section, evaluation.injected),
        )
        if cases
    ]
    service_header, services = _service_table(evaluation)
    mistakes = _mistakes(evaluation)
    write_page(
        path,
        "model.html",
        title=f"The {evaluation.model} model on the {evaluation.split} split",
        evaluation=evaluation,
        slate=evaluation.slate and slate.table(evaluation.slate),
        interval=f"{evaluation.confidence:.0%} interval",
        sections=sections,
        comparison=comparison,
        differences=_differences(comparison),
        built_in=_against_built_in(evaluation),
        added=added.in_words(evaluation.every_case, settings),
        changed=_changed(evaluation, settings),
        service_header=service_header,
        services=services,
        mistakes=mistakes[:MISTAKES_SHOWN],
        mistake_count=len(mistakes),
    )
