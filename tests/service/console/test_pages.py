import re
import subprocess
import sys
import threading
import time

import pytest
from fastapi.testclient import TestClient

from rollwatch.core import wording
from rollwatch.core.records import Incident, Label
from rollwatch.errors import ConflictError, UnavailableError
from rollwatch.lake import revisions
from rollwatch.models.ranking import Candidate, rank
from rollwatch.registry.records import VERDICTS
from rollwatch.registry.registry import Registry
from rollwatch.service.app import create_app
from rollwatch.settings import load_settings
from rollwatch.settings.following import SettingsFile
from rollwatch.steps.inputs import from_service
from rollwatch.store import deployments, export, feedback, pruning, watches
from tests.support import service_traffic as traffic
from tests.support.console_pages import agreed, get, listed, proof_in, seen_in, text_of
from tests.support.homes import promote_one_with_trees
from tests.support.servers import wait_for


@pytest.fixture
def client(replica, home):
    return replica(home.settings)


@pytest.fixture
def dataset(home):
    return revisions.open_lake(home.settings)


@pytest.fixture
def registry(client):
    return client.app.state.engine.registry


def submit(client, action, **form):
    return client.post(f"/console/{action}", data={"proof": proof_in(get(client, "label")), **form})


def current(page):
    return re.search(r'id="current">([^<]+)', page)[1]


def test_an_empty_home_says_what_to_do(replica):
    client = replica()

    for page, words in {
        "": "No deployments yet",
        "label": "Nothing to label",
        "services": "No services yet",
        "models": "No version yet",
    }.items():
        assert words in get(client, page)
    assert client.get("/").url.path == client.get("/console").url.path == "/console/"


def test_a_services_charts_follow_new_settings(tmp_path):
    def scales():
        asked = {"name": "shop", "series": 0, "from": 0, "to": 2 * traffic.START}
        return client.get("/console/service/series", params=asked).json()[0]["scales"]

    config, home = tmp_path / "rollwatch.toml", tmp_path / "home"
    config.write_text(quick := "[service]\nrefresh_seconds = 0.02\n")
    app = create_app(load_settings(config, home), file=SettingsFile(config, home))
    with TestClient(app) as client:
        traffic.play(client, "d1", traffic.made_up())
        before = scales()
        config.write_text(f'{quick}[decision.catalogue.cpu_cores]\nkind = "latency"\nunit = "ms"\n')
        wait_for(lambda: client.get("/readyz").json()["settings"]["reloads"], "the settings", 30)
        assert before != scales() == [list(one) for one in wording.scales("ms")]


def test_a_message_shows_its_command_as_code_and_all_else_as_text(replica, monkeypatch):
    def down(settings):
        raise UnavailableError("<b>no lake</b>: run `rollwatch doctor --home <home>`")

    monkeypatch.setattr(revisions, "revision", down)
    client, shown = replica(), "&lt;/b&gt;: run <code>rollwatch doctor --home &lt;home&gt;</code>"

    assert shown in get(client) and shown in client.get("/console/deployment?id=d1").text


def test_the_list_filters_by_the_champions_stored_verdicts(client, registry, dataset):
    said = registry.verdicts(registry.champion()).set_index("deployment_id")
    newest_first = sorted(dataset.deployments, key=lambda one: -one.start)
    rolled_back = [
        one.id
        for one in newest_first
        if said.verdict[one.id] == "rollback" and "checkout" in one.services
    ]

    assert listed(get(client, verdict="rollback", service="checkout")) == rolled_back[:50] != []
    assert listed(get(client, page=2)) == [one.id for one in newest_first[50:100]]
    assert listed(get(client, q=f" {rolled_back[0].upper()} ")) == rolled_back[:1]
    assert "No deployment matches" in get(client, q="%")


def test_a_metric_with_a_space_in_its_name_is_listed_as_one(replica, home):
    with Registry(home.settings) as registry:
        said = registry.verdicts(registry.champion())
        said["top_metrics"] = [["queue depth", "cpu"]] * len(said)
        registry.artifacts.write(f"{registry.champion().location}/{VERDICTS}", said.to_parquet())

    assert ">queue depth, cpu<" in get(replica(home.settings))


def test_the_lake_is_opened_unasked_and_the_service_does_not_wait_for_it(
    replica, home, monkeypatch
):
    opening, may_open, opened, open_lake = (
        threading.Event(),
        threading.Event(),
        [],
        revisions.open_lake,
    )

    def slowly(*arguments, **options):
        opening.set()
        opened.append(may_open.wait(60))
        return open_lake(*arguments, **options)

    monkeypatch.setattr(revisions, "open_lake", slowly)
    client = replica(home.settings)

    assert opening.wait(60) and client.get("/readyz").status_code == 200
    may_open.set()
    assert len(listed(get(client))) == 50
    # Once for the console and once for the call graph, and never for a page.
    assert opened in ([True], [True, True])


def test_the_service_loads_lightgbm_before_a_page_needs_it_and_never_pytorch(home):
    promote_one_with_trees(home.settings)
    program = """
import sys
from fastapi.testclient import TestClient
from rollwatch.service.app import create_app
from rollwatch.settings import Settings
limit = {"metrics": {"latency": {"max": 50}}}
settings = Settings(home=sys.argv[1], service={"refresh_seconds": 600}, decision=limit)
with TestClient(create_app(settings)) as client:
    client.app.state.engine.models.warm_up()
    assert "lightgbm" in sys.modules
    for page in ("", "label?reveal=1", "service?name=cart", "models", "review?version=1"):
        client.get(f"/console/{page}").raise_for_status()
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program, home.home], check=True)


def test_a_bot_that_is_turned_off_is_not_said_to_object(replica, home, dataset):
    client = replica(home.settings, labels={"bot": {"enabled": False}})

    assert "Bot Turned off" in text_of(get(client, "deployment", id=dataset.deployments[0].id))


def test_open_deployments_come_first_and_are_listed_once_after_ingest(client, home, dataset):
    past = dataset.rollout(dataset.deployments[-1])
    traffic.play(client, "done", past)
    traffic.finish(client, "done")
    traffic.begin(client, "going", dataset.rollout(dataset.deployments[0]))
    from_service(home.settings)

    assert listed(get(client))[0] == "going"
    assert listed(get(client, source="live")) == ["going"]
    assert listed(get(client, q="done")) == listed(get(client, source="served")) == ["done"]


def test_a_stale_deployment_is_not_listed_as_healthy(replica):
    client = replica(service={"stale_seconds": 1e-3})
    traffic.play(client, "quiet", traffic.made_up())
    time.sleep(0.01)

    assert listed(get(client, verdict="waiting")) == ["quiet"]
    assert "The data is stale" in get(client, "deployment", id="quiet")


def test_a_pruned_rollback_keeps_its_verdict_and_cause(replica):
    client = replica()
    database = client.app.state.engine.database
    traffic.play(client, "old", traffic.made_up(faulty=True))
    traffic.finish(client, "old")
    export.mark_ingested(database, [deployments.find(database, "old")])
    pruning.prune(database, "old", pruning.ingested_before(time.time() + 1), time.time())

    text = text_of(get(client, "deployment", id="old"))

    assert "shop latency_ms rose to" in text and "no longer kept" in text


def test_live_deployments_show_while_the_lake_is_down(replica, monkeypatch):
    def down(settings):
        raise UnavailableError("the lake cannot be reached")

    monkeypatch.setattr(revisions, "revision", down)
    client = replica()
    traffic.play(client, "d1", traffic.made_up(faulty=True))

    assert listed(get(client)) == ["d1"] and "the lake cannot be reached" in get(client)
    assert "latency_ms rose to" in get(client, "deployment", id="d1")


def test_the_chart_has_the_scores_of_the_verdict(replica):
    client = replica()
    rollout = traffic.made_up(faulty=True)
    verdict = traffic.play(client, "d1", rollout)
    query = {"id": "d1", "series": ["score", 1], "from": 0, "to": 2**33}

    score, latency = client.get("/console/deployment/series", params=query).json()

    assert max(score["live"]["value"]) == verdict["score"]
    assert score["threshold"] == verdict["threshold"]
    assert latency["live"]["value"] == rollout.live[1].tolist()
    assert latency["history"]["value"][:-1] == rollout.history[1].tolist()


def test_the_queue_follows_the_ranking_and_hides_the_verdict(client, registry, dataset):
    labelled = {label.deployment_id for label in dataset.labels}
    scores = registry.verdicts(registry.champion()).set_index("deployment_id").score
    known = [name for one in dataset.deployments if one.id in labelled for name in one.services]
    best = rank(
        [
            Candidate(x.id, x.services, scores[x.id])
            for x in dataset.deployments
            if x.id not in labelled
        ],
        registry.load(registry.champion()).threshold,
        {name: known.count(name) for name in known},
    )

    page, revealed = get(client, "label"), get(client, "label", reveal=1)

    assert current(page) == best[0].deployment_id
    for telling in ('id="verdict"', 'data-series="score"', best[0].why):
        assert telling in revealed and telling not in page
    assert "decision" not in page


def test_a_changed_label_on_an_ingested_deployment_reaches_the_lake(client, home, dataset):
    old = next(label for label in dataset.labels if label.score == 3)

    submit(client, "label", id=old.deployment_id, score=0, name=old.labeler)
    submit(client, "label", id=old.deployment_id, score=3, name="second opinion")
    from_service(home.settings)

    labels = revisions.open_lake(home.settings).labels
    assert Label(old.deployment_id, old.labeler, 0) in labels and old not in labels
    assert old.deployment_id in listed(get(client, label="disputed"))
    assert "They disagree" in get(client, "label", queue="disputed", id=old.deployment_id)
    assert current(get(client, "label", queue="mine")) == old.deployment_id


def test_marks_reach_the_lake_and_can_be_taken_back(client, home, dataset):
    start, wrong = dataset.frame("cart").first_slot * 60 + 600, dataset.incidents[0]
    marked = Incident("cart", start, start + 300, metrics=("cpu_cores",))
    for one, kind in ((marked, "incident"), (wrong, "false_alarm")):
        form = {"service": one.service, "start": one.start, "end": one.end, "kind": kind}
        assert submit(client, "mark", **form, metrics=["cpu_cores"]).status_code == 200
    from_service(home.settings)

    incidents = revisions.open_lake(home.settings).incidents
    assert marked in incidents and wrong not in incidents
    submit(client, "unmark", service="cart", mark=1)
    from_service(home.settings)
    assert marked not in revisions.open_lake(home.settings).incidents


def test_the_table_shows_the_values_of_a_range(client, dataset):
    frame = dataset.frame("cart")
    start = (frame.end_slot - 3) * 60

    page = get(client, "service/table", name="cart", **{"from": start, "to": start + 120})

    requests = frame.values[frame.metrics.index("requests"), -3]
    assert page.count("<tr><th>2") == 2 and f">{requests:,.0f}<" in page


def test_decisions_here_and_elsewhere_never_conflict(client, home, registry, add_challenger):
    def decide(decision, version, **form):
        form = {"kind": "model", "champion": 1, "reason": "why", "name": "kim"} | form
        form["seen"] = registry.view(version)[1]
        asked = submit(client, "decide", decision=decision, version=version, **form)
        return agreed(client, asked, name=form["name"])

    add_challenger(home.settings)
    registry.reject(2, by="airflow", why="not now")
    late = decide("approve", 2)
    assert late.status_code == 409 and "rejected" in late.text

    add_challenger(home.settings)
    assert decide("approve", 3, reason="  ").status_code == 422
    assert decide("approve", 3).status_code == 200
    assert client.get("/readyz").json()["model_version"] == "3"
    with pytest.raises(ConflictError):
        registry.reject(3, by="airflow", why="too late")

    assert decide("revert", 1).status_code == 409
    assert "Revert to version 1" in get(client, "review", version=3)
    assert decide("revert", 3).status_code == 200
    assert "has been recorded" in decide("revert", 3).text
    assert decide("revert", 3, name="dana").status_code == 409
    assert registry.champion().number == 1
    assert [(one.action, one.by) for one in registry.events()[-2:]] == [
        ("promote", "kim"),
        ("revert", "kim"),
    ]


@pytest.mark.parametrize(
    ("kind", "built_in"), [("model", "the built-in judge"), ("detector", "no detector")]
)
def test_any_champion_can_be_reverted_to_the_built_in(
    client, home, registry, add_challenger, kind, built_in
):
    add_challenger(home.settings, kind)
    registry.promote(2, against=1, kind=kind, by="kim", why="")
    assert f"Revert to {built_in}" in get(client, "review", kind=kind, version=2)
    form = {"kind": kind, "version": 2, "reason": "why", "seen": registry.view(2, kind)[1]}
    assert agreed(client, submit(client, "decide", decision="built-in", **form)).status_code == 200
    assert client.get("/readyz").json()[f"{kind}_version"] is None
    assert f"{built_in} is in service" in get(client, "models")
    assert "Serve it again" in get(client, "review", kind=kind, version=1)


def test_a_refused_version_can_be_rejected_but_not_approved(client, home, add_challenger):
    add_challenger(home.settings, kind="detector", outcome="failed")
    form = {"kind": "detector", "version": 2, "champion": 1, "reason": "why"}

    page = get(client, "review", kind="detector", version=2)

    form["seen"] = seen_in(page)
    assert "the gates refused it" in page and 'value="approve"' not in page
    assert submit(client, "decide", decision="approve", **form).status_code == 409
    assert "was rejected" in submit(client, "decide", decision="reject", **form).text


def test_a_review_links_each_changed_verdict_to_both_versions(replica, home, add_challenger):
    from rollwatch.registry.review import review

    client, version = replica(home.by_model), add_challenger(home.settings, threshold=1e-9)
    with Registry(home.by_model) as registry:
        jumpy = review(registry, version, by="test", anew=True)
    change = next(one for one in jumpy.review.changes if one.challenger == "rollback")

    page = get(client, "review", version=2)

    assert change.deployment_id in listed(page)
    assert '"role": "champion"' in page and '"role": "challenger"' in page
    assert str(jumpy.data_version) in page and "Validation of its data" in page
    for version, verdict in ((1, change.champion), (2, "rollback")):
        assert f"id={change.deployment_id}&amp;version={version}" in page
        assert f"verdict {verdict}" in get(
            client, "deployment", id=change.deployment_id, version=version
        )


def test_bad_requests_get_a_page_that_says_why(client, dataset):
    id, times = dataset.deployments[0].id, "from=0&to=9"
    for address, status in {
        "deployment?id=nothing": 404,
        "deployment?id=%00": 422,
        "deployment": 422,
        f"deployment?id={id}&version=99": 404,
        f"deployment/series?id={id}&series=-1&{times}": 404,
        f"service/series?name=cart&series=99&{times}": 404,
        "service?name=nothing": 404,
        f"service?name=cart&start=1&end={10**30}": 422,
        "service?name=cart&start=1&end=2": 200,
        f"service/table?name=cart&{times}": 200,
        "label?id=nothing": 404,
        "review?version=7": 404,
        "review?version=1&kind=other": 422,
        "?page=0": 422,
        "?page=999999": 200,
    }.items():
        response = client.get(f"/console/{address}")
        assert (response.status_code, response.text[:9]) == (status, "<!doctype"), address
    start = dataset.deployments[0].start
    mark = {"service": "cart", "start": start, "end": start + 60, "kind": "incident"}
    for action, form, words in (
        ("label", {"id": id, "score": 4}, "less than or equal to 3"),
        ("label", {"id": "nothing", "score": 3}, "no deployment"),
        ("mark", mark | {"start": "soon"}, "The start of the range"),
        ("mark", mark | {"end": start}, "must end after it starts"),
        ("mark", mark | {"start": "2001-01-01", "end": "2001-01-02"}, "holds no data"),
    ):
        assert words in text_of(submit(client, action, **form).text)
    database = client.app.state.engine.database
    assert not feedback.labels(database) + feedback.marks(database)


def test_a_watched_service_shows_its_live_alarm_with_its_cause(client):
    rollout = traffic.made_up(steps=40, history=1500)
    rollout.live[1, 15:21] *= 20
    watch = {key: traffic.opening(rollout)[key] for key in ("step_seconds", "history")}
    traffic.ok(client.put("/v1/services/shop/watch", json=watch))
    client.post("/v1/services/shop/observations", json={"points": traffic.points(rollout)})
    alarm = watches.alarms(client.app.state.engine.database, "shop")[0]

    assert "shop Watched" in text_of(get(client, "services"))
    assert get(client, "service", name="shop").count(f"={alarm.start}&amp;end={alarm.end}") == 1
    explained = text_of(get(client, "service", name="shop", start=alarm.start, end=alarm.end))
    assert alarm.sentence in explained and "latency_ms" in alarm.sentence
