"""A slate in words, the same in the run's output, the report and the review."""

from rollwatch.evaluation.results import Candidate, Slate

MEASURES = {"auprc": "AUPRC", "injected_auprc": "AUPRC on injected faults"}


def _result(one: Candidate, slate: Slate) -> str:
    if one.problem:
        return f"failed: {one.problem}"
    return "chosen" if one.name == slate.winner else "passed over"


def _value(one: Candidate, slate: Slate) -> str:
    return f"{one.figures[slate.measure]:.3f}" if slate.measure in one.figures else "-"


def _gain(one: Candidate) -> str:
    if not (gain := one.gain):
        return "-"
    return f"{gain.value:+.3f} over {one.rival} ({gain.low:+.3f} to {gain.high:+.3f})"


def _tuned(one: Candidate) -> str:
    changes = ", ".join(f"{key} = {value}" for key, value in one.changes.items())
    return f"{len(one.trials)} trials: {changes or 'no change'}" if one.trials else "no"


def table(slate: Slate) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """A header and a row for each candidate."""
    measure = f"Validation {MEASURES.get(slate.measure or '', 'AUPRC')}"
    return ("Candidate", "Result", measure, "Gain", "Network on", "Seconds", "Tuned"), [
        (
            one.name,
            _result(one, slate),
            _value(one, slate),
            _gain(one),
            one.device or "-",
            f"{one.seconds:,.0f}",
            _tuned(one),
        )
        for one in slate.candidates
    ]


def summary(slate: Slate) -> str:
    def said(one: Candidate) -> str:
        if one.problem:
            return f"{one.name} failed ({one.problem})"
        return f"{one.name} {_value(one, slate)}" if slate.measure else one.name

    measure = f", by validation {MEASURES[slate.measure]}" if slate.measure else ""
    return f"Slate{measure}: {'; '.join(map(said, slate.candidates))}. {slate.basis}"
