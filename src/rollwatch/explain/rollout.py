"""Why a rollout scored as it did."""

from dataclasses import replace

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.decision.session import Session
from rollwatch.explain.evidence import MOST_SERIES, find_evidence, put_in_words, ranked
from rollwatch.explain.ranking import strengths
from rollwatch.explain.records import Explanation
from rollwatch.explain.window import Window

SETTLING_STEPS = 2


def _telling_step(session: Session) -> int:
    """The step of the decision, or else the last one with the highest score."""
    assessment = session.assessment
    if assessment.decided_step is not None:
        return assessment.decided_step
    if assessment.findings:
        return len(assessment.scores) - 1
    return int(np.flatnonzero(assessment.scores == assessment.scores.max())[-1])


def window_of(session: Session) -> Window:
    """The rollout up to its telling step, so that later points never change an explanation."""
    return Window(
        series=session.series,
        start=session.time_of(0),
        step_seconds=session.step_seconds,
        history=session.recent,
        live=session.live[:, : _telling_step(session) + 1],
        usual=session.usual,
        bad_up=session.roles.bad_up,
        bad_down=session.roles.bad_down,
        meanings=session.roles.meanings,
        settling_steps=SETTLING_STEPS,
    )


def _silent_rows(session: Session, window: Window) -> frozenset[int]:
    silent = (one.series for one in session.assessment.findings if one.kind in ("vanished", "hang"))
    return frozenset(row for row in silent if np.isnan(window.live[row, -1]))


def weights_of(session: Session, window: Window) -> Floats:
    """Each series' part in the score at the end of the window."""
    if session.assessment.verdict == "waiting" and (silent := _silent_rows(session, window)):
        return np.isin(np.arange(len(window.series)), list(silent)).astype(float)
    shares = session.shares(window.live.shape[1] - 1)
    return np.asarray(shares if shares.any() else strengths(window))


def explain(session: Session, limit: int = MOST_SERIES) -> Explanation:
    """The series behind a verdict: at the decision for a rollback, else at the highest score."""
    if not session.assessment.steps:
        return Explanation()
    window = window_of(session)
    found = find_evidence(window, weights_of(session, window), limit, _silent_rows(session, window))
    for one in session.assessment.findings:
        # A rule can see what the usual range hides, such as a difference from the stable pods.
        # And a new pod, or a new error, has no such range.
        is_new = session.roles.slicing.covered[one.series] and np.isnan(window.usual[one.series, 0])
        is_new |= session.roles.from_logs[one.series]
        if one.series in found and (is_new or found[one.series].direction == "within"):
            found[one.series] = replace(found[one.series], text=one.text)
    since = next((item.since for item in found.values()), None) or window.start
    return put_in_words(window, found, onset=max(since - window.start, 0) // window.step_seconds)


def by_movement(session: Session) -> list[int]:
    """Every row, by how plainly it moved in the whole rollout, whatever the model made of it."""
    if not session.assessment.steps:
        return list(range(len(session.series)))
    return ranked(strengths(replace(window_of(session), live=session.live)))
