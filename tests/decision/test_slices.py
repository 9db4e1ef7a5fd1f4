"""Verdicts on a simulated service with routes, pods and logs. Its first four pods are new."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.sliced_canaries import unchanged
from benchmarks.sliced_service import FIRST_SLOT, SERVICE, Service, rollout_of
from rollwatch.core.slices import LOGGED_ERRORS, sliced
from rollwatch.decision.checks import culprits_in, warnings_in
from rollwatch.decision.judge import Judge
from rollwatch.explain.memory import forgiven
from rollwatch.explain.rollout import explain
from rollwatch.features.signals import CALM
from rollwatch.settings.decision import DecisionSettings
from tests.support.canaries import judge_with
from tests.support.rollouts import default_bundle
from tests.support.scorers import always

ROUTES, PODS, NEW, STEPS, PAST = 12, 8, 4, 20, 120
THIN = 11
"""The route with 1 % of the requests."""
SEEDS = range(3)


def release(change=None, seed=0, has_stable=True, volume=1200, new_pods=NEW):
    service = Service(np.random.default_rng(seed), ROUTES, PODS, new_pods if has_stable else PODS)
    service.shares = np.array([30, 20, 12, 10, 8, 6, 4, 3, 2, 2, 2, 1.0])
    service.node = np.arange(PODS) % NEW

    def on_new_pods(requests):
        change(requests, requests.pod < service.new_pods, service.rng.random(len(requests.pod)))

    return service.release(volume, PAST, STEPS, has_stable, change and on_new_pods)


def judged(rollout, **decision):
    return Judge(None, DecisionSettings(**decision)).open(rollout)


def culprits(session):
    return [one["value"] for one in culprits_in(session.roles, session.assessment)]


def with_rows(rollout, history=(), live=(), control=()):
    names = [key.metric for key in rollout.series]
    old = rollout.history, rollout.live, rollout.control
    frames = (
        {} if values is None else dict(zip(names, values, strict=True)) | dict(more)
        for values, more in zip(old, (history, live, control), strict=True)
    )
    return rollout_of(*frames)


def a_thin_route_fails(r, new, _):
    r.failed[new & (r.route == THIN)] = True


def a_fifth_of_a_route_fails(r, new, luck):
    r.failed[new & (r.route == 8) & (luck < 0.2)] = True


def a_thin_route_is_slow(r, new, _):
    r.ms[new & (r.route == THIN)] *= 5


def a_route_answers_nothing(r, new, _):
    r.size[new & (r.route == 6)] = 2


def a_route_has_a_long_tail(r, new, luck):
    r.ms[new & (r.route == 1) & (luck < 0.1)] *= 40


def one_pod_fails(r, _, luck):
    r.failed[(r.pod == 2) & (luck < 0.3)] = True


def one_pod_is_slow(r, *_):
    r.ms[r.pod == 2] *= 10


def one_pod_hangs(r, *_):
    r.answered[(r.pod == 2) & (r.step >= 4)] = False


def one_pod_never_answers(r, *_):
    r.answered[r.pod == 2] = False


HARMFUL = {
    a_thin_route_fails: "/r11",
    a_fifth_of_a_route_fails: "/r8",
    a_thin_route_is_slow: "/r11",
    a_route_answers_nothing: "/r6",
    a_route_has_a_long_tail: "/r1",
    one_pod_fails: "p2",
    one_pod_is_slow: "p2",
    one_pod_hangs: "p2",
    one_pod_never_answers: "p2",
}


@pytest.mark.parametrize("has_stable", [True, False])
@pytest.mark.parametrize("change", HARMFUL, ids=lambda one: one.__name__)
def test_harm_in_one_part_is_stopped_and_named(change, has_stable):
    for seed in SEEDS:
        session = judged(release(change, seed, has_stable))
        assert session.assessment.verdict == "rollback", seed
        assert culprits(session) == [HARMFUL[change]], session.assessment.reason
        assert HARMFUL[change] in session.assessment.reason


def everything_fails(r, new, luck):
    r.failed[new & (luck < 0.08)] = True


def everything_is_slow(r, new, _):
    r.ms[new] *= 2


def every_answer_is_empty(r, new, _):
    r.size[new] = 0


def slow_beside_a_new_route(r, new, luck):
    a_new_slow_route(r, new, luck)
    everything_is_slow(r, new, luck)


def renamed_and_slow(r, new, _):
    moved = new & (r.route == 0)
    r.route[moved], r.ms[moved] = ROUTES, 12 * r.ms[moved]


@pytest.mark.parametrize(
    "change",
    [
        everything_fails,
        everything_is_slow,
        every_answer_is_empty,
        slow_beside_a_new_route,
        renamed_and_slow,
    ],
)
def test_harm_in_the_whole_service_blames_no_part(change):
    for seed in SEEDS:
        session = judged(release(change, seed))
        assert (session.assessment.verdict, culprits(session)) == ("rollback", []), seed
        assert "route" not in session.assessment.reason


def a_new_slow_route(r, new, luck):
    added = new & (luck < 0.03)
    r.route[added], r.ms[added] = ROUTES, 60 * np.median(r.ms)


def more_of_the_slowest_route(r, new, luck):
    slowest = np.argmax(np.bincount(r.route, r.ms) / np.bincount(r.route))
    moved = new & (luck < 0.4)
    like = np.resize(np.flatnonzero(r.route == slowest), moved.sum())
    for column in (r.route, r.ms, r.failed, r.size):
        column[moved] = column[like]


def a_renamed_route(r, new, _):
    r.route[new & (r.route == 3)] = ROUTES


def one_failed_request(r, new, _):
    r.failed[np.flatnonzero(new & (r.route == THIN) & (r.step >= 5))[0]] = True


def a_pod_starts_late(r, *_):
    r.answered[(r.pod == 2) & (r.step < 6)] = False


def smaller_answers(r, new, _):
    r.size[new] /= 2


def a_warm_up(r, new, _):
    r.ms[new] *= 1 + 4 * 0.4 ** r.step[new]


@pytest.mark.parametrize("has_stable", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        None,
        a_new_slow_route,
        more_of_the_slowest_route,
        a_renamed_route,
        one_failed_request,
        a_pod_starts_late,
        smaller_answers,
        a_warm_up,
    ],
)
def test_a_harmless_release_passes(change, has_stable):
    for seed in SEEDS:
        said = judged(release(change, seed, has_stable)).assessment
        assert said.verdict == "healthy", (seed, said.reason)


def test_a_new_route_is_one_warning_and_what_it_explains_another():
    texts = [one["text"] for one in warnings_in(judged(release(a_new_slow_route)).checks())]
    assert sum("route /r12 is new" in one for one in texts) == 1
    explained = {one.split()[1] for one in texts if one.endswith("explain it")}
    assert explained == {"latency_mean_ms", "latency_p99_ms"}


def test_without_its_routes_the_new_slow_one_would_be_rolled_back():
    rollout = release(a_new_slow_route)
    rows = [at for at, key in enumerate(rollout.series) if "{" not in key.metric]
    arrays = {name: getattr(rollout, name)[rows] for name in ("history", "live", "control")}
    blind = replace(rollout, series=tuple(rollout.series[at] for at in rows), **arrays)
    assert judged(blind).assessment.verdict == "rollback"


def test_more_requests_for_a_route_that_always_failed_often_are_no_more_failures():
    for seed in SEEDS:
        service = Service(np.random.default_rng(seed), 4, PODS, PODS)
        service.shares, service.failing = np.array([50, 30, 15, 5.0]), np.array([0, 0, 0, 0.3])

        def more(r, rng=service.rng):
            moved = rng.random(len(r.pod)) < 0.3
            like = rng.choice(np.flatnonzero(r.route == 3), moved.sum())
            for column in (r.route, r.ms, r.failed, r.size):
                column[moved] = column[like]

        said = judged(service.release(400, PAST, 60, False, more)).assessment
        assert said.verdict == "healthy", said.reason


def failing(r, chosen, luck):
    r.failed[chosen & (luck < 0.3)] = True


def slow(r, chosen, _):
    r.ms[chosen] *= 6


def dead(r, chosen, _):
    r.answered[chosen & (r.step >= 3)] = False


@pytest.mark.parametrize("trouble", [failing, slow, dead])
def test_a_bad_node_is_no_bad_release(trouble):
    """Pods 0 and 4 share a node. Half of the new pods are on it, and a sixth of the stable ones."""
    for seed in SEEDS:
        rollout = release(lambda r, _, luck: trouble(r, r.pod % NEW == 0, luck), seed, new_pods=2)
        session = judged(rollout)
        assert session.assessment.verdict == "healthy", (seed, session.assessment.reason)
        assert any("on its node, n0" in one["text"] for one in warnings_in(session.checks()))
        alone = judged(release(lambda r, _, luck: trouble(r, r.pod == 0, luck), seed, new_pods=2))
        assert culprits(alone) == ["p0"]


def a_route_hangs(r, new, _):
    r.answered[new & (r.route == 6)] = False


def test_a_route_that_hangs_is_told_from_a_caller_that_keeps_to_the_stable_pods():
    def sticky(r, new, _):
        r.pod[new & (r.route == 6)] = PODS - 1

    assert culprits(judged(release(a_route_hangs))) == ["/r6"]
    assert judged(release(sticky)).assessment.verdict == "healthy"


def test_with_no_stable_pods_a_silent_route_holds_the_rollout_unless_it_is_critical():
    rollout = release(a_route_hangs, has_stable=False)
    said = judged(rollout).assessment
    assert (said.verdict, "route /r6" in said.reason) == ("waiting", True)
    assert culprits(judged(rollout, critical=["/r6"])) == ["/r6"]


@pytest.mark.parametrize("since", [3, 20, 70])
def test_a_route_that_went_away_before_the_release_is_not_missed(since):
    rollout = release(has_stable=False)
    gone = np.array(['"/r3"' in key.metric for key in rollout.series])[:, None]
    history = np.where(gone & (np.arange(PAST) >= PAST - since), np.nan, rollout.history)
    later = replace(rollout, history=history, live=np.where(gone, np.nan, rollout.live))
    assert judged(later, critical=["/r3"]).assessment.verdict == "healthy"


def test_a_route_that_the_stable_pods_stop_getting_too_does_not_hang():
    def unasked(r, *_):
        r.answered[r.route == 3] = False

    rollout = release(unasked)
    rolling = replace(rollout, control=np.where(np.arange(STEPS) < 4, rollout.control, np.nan))
    assert judged(rolling).assessment.verdict == "healthy"


def test_a_pod_that_has_just_stopped_is_named_beside_the_harm_that_it_causes():
    def late(r, *_):
        r.answered[(r.pod == 2) & (r.step >= 8)] = False

    used = np.where(np.arange(STEPS) < 11, 20.0, 900)
    rollout = with_rows(release(late), {"open_fds": np.full(PAST, 20.0)}, {"open_fds": used})
    session = judged(rollout, metrics={"open_fds": {"max": 500}})
    assert (session.assessment.cause, culprits(session)) == ("limit", ["p2"])
    assert "pod p2" in session.assessment.reason


def test_a_rollout_waits_to_see_its_critical_route():
    rollout = release(volume=200)
    assert judged(rollout).assessment.verdict == "healthy"
    said = judged(rollout, critical=["/r11"]).assessment
    assert (said.verdict, "critical route /r11" in said.reason) == ("waiting", True)


@pytest.mark.parametrize("trouble", [failing, slow])
def test_an_ignored_route_counts_neither_alone_nor_in_the_whole(trouble):
    def on_route(route):
        return release(lambda r, new, luck: trouble(r, new & (r.route == route), luck))

    assert judged(on_route(1), ignore=["/r1"]).assessment.verdict == "healthy"
    assert culprits(judged(on_route(2), ignore=["/r1"])) == ["/r2"]


def test_one_pod_in_a_crash_loop_is_named_and_one_restart_is_not():
    rollout, name = release(), sliced("restarts", {"node": "n1", "pod": "p1"})
    loop, once = (np.isin(np.arange(STEPS), at) * 1.0 for at in ([3, 5, 8, 12], [3]))
    assert culprits(judged(with_rows(rollout, live={name: loop, "restarts": loop / NEW}))) == ["p1"]
    one = with_rows(rollout, live={name: once, "restarts": once / NEW})
    assert judged(one).assessment.verdict == "healthy"


def test_a_pod_that_cannot_be_scraped_hangs_and_one_that_is_gone_does_not():
    rollout, labels = release(), {"node": "n1", "pod": "p1"}
    gone = {
        key.metric: np.where(np.arange(STEPS) < 5, values, np.nan)
        for key, values in zip(rollout.series, rollout.live, strict=True)
        if '"p1"' in key.metric
    }
    down = gone | {sliced("up", labels): (np.arange(STEPS) < 5) * 1.0}
    assert judged(with_rows(rollout, live=gone)).assessment.verdict == "healthy"
    assert culprits(judged(with_rows(rollout, live=down))) == ["p1"]


KEY_ERROR = sliced(LOGGED_ERRORS, {"message": "KeyError at cart.py:total"})
OFTEN = np.full(STEPS, 4.0)


def test_a_new_kind_of_error_that_keeps_coming_is_stopped():
    session = judged(with_rows(release(), live={KEY_ERROR: OFTEN}))
    assert culprits(session) == ["KeyError at cart.py:total"]
    assert "has logged a new kind of error" in session.assessment.reason


@pytest.mark.parametrize(
    "rows",
    [
        {"live": {KEY_ERROR: OFTEN}, "control": {KEY_ERROR: OFTEN}},
        {"live": {KEY_ERROR: OFTEN}, "history": {KEY_ERROR: (np.arange(PAST) == 9) * 1.0}},
        {"live": {KEY_ERROR: 40.0 * (np.arange(STEPS) < 3)}},
        {"live": {KEY_ERROR: OFTEN, sliced(LOGGED_ERRORS, {"message": "Error0"}): 0 * OFTEN}},
    ],
    ids=["the stable pods write it", "the history has it", "only at the start", "reworded"],
)
def test_other_errors_in_the_logs_stop_nothing(rows):
    assert judged(with_rows(release(), **rows)).assessment.verdict == "healthy"


def test_a_known_line_that_moves_to_or_from_the_pool_has_not_been_reworded():
    known, pool = (sliced(LOGGED_ERRORS, {"message": one}) for one in ("Error0", "(other)"))
    rollout = release()
    lines = rollout.live[[key.metric for key in rollout.series].index(known)]
    to_it = {"live": {KEY_ERROR: OFTEN, known: 0 * OFTEN, pool: lines}}
    from_it = {"live": {KEY_ERROR: OFTEN}, "history": {pool: np.full(PAST, 40.0)}}
    for rows in (to_it, from_it):
        assert culprits(judged(with_rows(rollout, **rows))) == ["KeyError at cart.py:total"]


def test_an_error_is_known_from_a_good_release_but_not_from_one_that_was_rolled_back():
    then = ((np.arange(PAST) >= 30) & (np.arange(PAST) < 40)) * 4.0
    rollout = with_rows(release(), {KEY_ERROR: then}, {KEY_ERROR: OFTEN})
    retry = replace(rollout, launches=(FIRST_SLOT - PAST + 30,))
    assert judged(retry).assessment.verdict == "rollback"
    silent = judged(with_rows(release(), {KEY_ERROR: then})).traces("later")
    assert judged(replace(retry, memory=tuple(silent))).assessment.verdict == "rollback"
    good = judged(rollout).traces("good")
    assert judged(replace(retry, memory=tuple(good))).assessment.verdict == "healthy"


def test_the_reason_says_when_one_new_pod_is_all_the_evidence():
    session = judged(release(everything_fails, new_pods=1))
    assert (culprits(session), "so far went to pod p0" in session.assessment.reason) == ([], True)
    assert "pod p" not in judged(release(everything_fails)).assessment.reason


def test_a_third_of_a_route_with_few_requests_failing_is_stopped():
    def some(r, new, luck):
        r.failed[new & (r.route == THIN) & (luck < 0.35)] = True

    assert culprits(judged(release(some, volume=600))) == ["/r11"]


def test_a_failing_route_is_named_beside_the_error_that_it_logs():
    def late(r, new, _):
        r.failed[new & (r.route == 8) & (r.step >= 3)] = True

    session = judged(with_rows(release(late), live={KEY_ERROR: OFTEN}))
    assert culprits(session) == ["KeyError at cart.py:total", "/r8"]
    assert "It is also in route /r8." in session.assessment.reason


def test_logs_alone_are_no_sign_of_life():
    rollout = release(has_stable=False)
    is_log = np.array([LOGGED_ERRORS in key.metric for key in rollout.series])
    live = np.where(is_log[:, None] | (np.arange(STEPS) < 10), rollout.live, np.nan)
    assert (
        "no values for the last 10 steps" in judged(replace(rollout, live=live)).assessment.reason
    )


def test_sentences_name_a_part_in_plain_words():
    route, pod = (judged(release(change)) for change in (a_thin_route_fails, one_pod_hangs))
    error = judged(with_rows(release(), live={KEY_ERROR: OFTEN}))
    assert explain(route).sentence.startswith("shop error_ratio on route /r11 rose to 100 %")
    assert explain(pod).sentence.startswith("shop pod p2 has answered nothing for 6 steps")
    assert forgiven(*error.traces("a")) == [
        "the logged error KeyError at cart.py:total, however often"
    ]


def test_an_earlier_releases_fault_is_not_the_usual():
    """Its crash loop, its hung route and its empty answers are all in the history."""
    rollout, pod = release(a_route_hangs), sliced("restarts", {"node": "n1", "pod": "p1"})
    then, past = (
        np.arange(PAST) >= PAST - 28,
        dict(zip(rollout.series, rollout.history, strict=True)),
    )
    then[-4:] = False

    def during(metric, value):
        return {metric: np.where(then, value, past[SERVICE, metric])}

    hung = with_rows(rollout, during('requests{route="/r6"}', 0))
    assert culprits(judged(hung)) == ["/r6"]
    loops = with_rows(release(), during("restarts", 0.25), {pod: (np.arange(STEPS) % 5 == 4) * 1.0})
    assert culprits(judged(replace(loops, launches=(FIRST_SLOT - 28,)))) == ["p1"]
    alone = release(has_stable=False)
    past = dict(zip(alone.series, alone.history, strict=True))
    then[-4:] = True
    assert (
        judged(with_rows(alone, during("response_size_bytes", 0))).assessment.verdict == "healthy"
    )


def test_a_failing_route_is_not_lost_in_what_a_sick_node_explains():
    def both(r, new, luck):
        r.failed[(r.pod % NEW == 0) & (luck < 0.05)] = True
        r.failed[new & (r.route == THIN) & (luck < 0.6)] = True

    assert culprits(judged(release(both))) == ["/r11"]


def test_the_memory_keeps_routes_and_no_pods():
    (trace,) = judged(release()).traces("one")
    names = " ".join(one.metric for one in trace.metrics)
    assert ('route="/r11"' in names, "pod=" in names) == (True, False)


def test_a_label_forgives_the_slow_route_and_no_other():
    first = judged(release(a_thin_route_is_slow))
    memory = tuple(replace(one, standing="label") for one in first.traces("first"))
    again = replace(release(a_thin_route_is_slow), memory=memory)
    other = replace(release(lambda r, new, _: slow(r, new & (r.route == 9), _)), memory=memory)
    assert (judged(again).assessment.verdict, culprits(judged(other))) == ("healthy", ["/r9"])


def test_a_route_is_remembered_however_its_name_was_spelled():
    (trace,) = judged(release(a_thin_route_is_slow)).traces("first")
    as_in_a_file = (one._replace(metric=one.metric.replace('"', "")) for one in trace.metrics)
    memory = (replace(trace, standing="label", metrics=tuple(as_in_a_file)),)
    again = replace(release(a_thin_route_is_slow), memory=memory)
    assert judged(again).assessment.verdict == "healthy"


def test_a_dry_metric_warns_where_it_would_have_stopped():
    for change in (everything_fails, a_thin_route_fails):
        session = judged(release(change), metrics={"error_ratio": {"dry": True, "max": 0.05}})
        assert session.assessment.verdict == "healthy"
        assert any(
            "otherwise it would stop" in one["text"] for one in warnings_in(session.checks())
        )


def test_a_limit_on_a_whole_is_none_on_its_slices():
    rollout, limit = release(one_failed_request), {"max": 0.05}
    assert judged(rollout, metrics={"error_*": limit}).assessment.verdict == "healthy"
    assert culprits(judged(rollout, metrics={'error_ratio{route="/r11"}': limit})) == ["/r11"]


@pytest.mark.parametrize(
    "bundle", [default_bundle, lambda: always(0.5)], ids=["trained", "neutral"]
)
def test_under_a_model_a_part_is_judged_as_ever_and_no_feature_grows_with_the_parts(bundle):
    judge = judge_with(bundle())
    sound = judge.open(release())
    assert sound.assessment.verdict == "healthy"
    assert not any("{" in key.metric for key in sound.extractor.signals.series)
    for change in (a_thin_route_fails, one_pod_hangs):
        assert culprits(judge.open(release(change))) == [HARMFUL[change]]
    assert judge.replay(release(a_new_slow_route)).verdict == "healthy"


def test_a_slices_evidence_reaches_a_model_through_its_whole():
    def odds(change):
        signals = judge_with(default_bundle()).open(release(change)).extractor.signals
        row = [key.metric for key in signals.series].index("response_size_bytes")
        return signals.values[-1, row, signals.channels.index("odds")] + CALM

    assert odds(None) < 0 < odds(a_route_answers_nothing)


def workers(new, stable):
    rng = np.random.default_rng(0)

    def frame(rates, steps):
        done = {name: rng.poisson(60 * rate, steps) / 60 for name, rate in rates.items()}
        by_queue = {sliced("jobs_done_rate", {"queue": name}): one for name, one in done.items()}
        cpu = rng.normal(0.2, 0.01, steps)
        return by_queue | {"jobs_done_rate": sum(done.values()), "cpu_cores": cpu}

    rates = ({"mail": 2, "pdf": 0.4}, PAST), (new, STEPS), (stable, STEPS)
    return judged(rollout_of(*(frame(*one) for one in rates)))


def test_new_workers_that_stop_are_stopped_though_the_stable_ones_do_their_work():
    assert workers({"mail": 0, "pdf": 0}, {"mail": 2, "pdf": 0.4}).assessment.cause == "hang"
    assert culprits(workers({"mail": 0.5, "pdf": 0}, {"mail": 1.5, "pdf": 0.4})) == ["pdf"]
    fine = workers({"mail": 0.5, "pdf": 0.1}, {"mail": 1.5, "pdf": 0.3})
    assert fine.assessment.verdict == "healthy"


@pytest.mark.parametrize(
    ("name", "definitions"),
    [
        ('error_ratio{route="/pay"}', {}),
        (
            "pay_error_ratio",
            {"pay_error_ratio": 'rate(x{route="/pay",code="500"}[1m]) / rate(x{route="/pay"}[1m])'},
        ),
    ],
)
def test_one_routes_ratio_is_not_multiplied_by_the_whole_services_requests(name, definitions):
    def said(ratio):
        requests = np.random.default_rng(0).poisson(3000, PAST + STEPS) * 1.0
        frames = (
            {"requests": requests[:PAST], name: np.zeros(PAST)},
            {"requests": requests[PAST:], name: ratio},
        )
        return judged(replace(rollout_of(*frames, {}), definitions=definitions)).assessment.verdict

    # A rate's window spreads one failure over several steps.
    assert said(np.pad([0.031, 0.029, 0.033], (5, STEPS - 8))) != "rollback"
    assert said(np.linspace(0.5, 0.6, STEPS)) == "rollback"


def test_pods_with_no_whole_are_compared_with_the_pods_before_them():
    def said(factor):
        rng = np.random.default_rng(0)

        def pods(names, level, steps):
            return {sliced("latency_ms", {"pod": x}): rng.normal(level, 2, steps) for x in names}

        return judged(rollout_of(pods("ab", 100, PAST), pods("cd", 100 * factor, STEPS), {}))

    assert [said(one).assessment.verdict for one in (1, 2)] == ["healthy", "rollback"]


@pytest.mark.parametrize("change", [one_pod_hangs, a_new_slow_route, a_route_hangs, one_pod_fails])
def test_step_by_step_gives_what_a_replay_gives(change):
    rollout = release(change)
    session = judged(replace(rollout, live=rollout.live[:, :0], control=None))
    for end in range(1, STEPS + 1):
        session.update(rollout.live[:, :end], rollout.control[:, :end])
    whole = judged(rollout)
    np.testing.assert_array_equal(session.grading.grades.grade, whole.grading.grades.grade)
    assert session.assessment.reason == whole.assessment.reason


def test_unchanged_canaries_of_any_size_pass():
    verdicts = [judged(unchanged(seed)[1]).assessment.verdict for seed in range(200_000, 200_030)]
    assert "rollback" not in verdicts
