"""A verdict links to the team's logs and commit. Its queries are tested with each source."""

import json
from dataclasses import replace
from urllib.parse import parse_qs, quote, urlsplit

import pytest

from rollwatch.core.url_templates import filled
from rollwatch.errors import InputError
from rollwatch.settings import Settings
from tests.support import service_traffic as traffic
from tests.support.connected import rollout_of
from tests.support.servers import wait_for

LINKS = {
    "logs": "https://logs.example.com/?app=$workload&ns=$namespace&pod=$pod&t=$start_ms-$end_ms",
    "commit": "https://git.example.com/${metadata.repo}/commit/${metadata.commit}",
}
ODD = '/a b&c=#"\\|<x>'


def urls(verdict):
    return {one["kind"]: one["url"] for one in verdict["links"]}


def test_a_rollback_and_its_messages_link_to_the_logs_and_the_commit(replica, inbox):
    kinds = ("slack", "webhook", "grafana")
    receivers = {kind: {"kind": kind, "url": f"{inbox.url}/{kind}"} for kind in kinds}
    client = replica(links=LINKS, notifications={"receivers": receivers})
    rollout = rollout_of("shop.eu", error_rate=0.2)
    rollout = replace(rollout, metadata={"repo": "acme/shop", "commit": 1234567})
    said = traffic.play(client, "a", rollout)
    start, end = (1000 * rollout.time_of(at) for at in (0, rollout.live.shape[1]))
    commit = "https://git.example.com/acme/shop/commit/1234567"
    logs = f"https://logs.example.com/?app=shop&ns=eu&pod=&t={start}-{end}"
    assert urls(said) == {"logs": logs, "commit": commit}
    wait_for(lambda: len(inbox.calls) == 3, "the messages")
    (slack,), (plain,) = inbox.at("/slack"), inbox.at("/webhook")
    assert slack["text"].endswith(f"|Logs of shop.eu> · <{commit}|Commit of shop.eu>")
    assert urls(plain["notifications"][0])["commit"] == commit
    assert f'<a href="{commit}">' in inbox.at("/grafana/api/annotations")[0]["text"]


def test_the_logs_are_of_the_pod_at_fault_and_an_unknown_commit_has_no_link(replica):
    name = 'latency_ms{pod="shop-7f&c"}'
    client = replica(links=LINKS, decision={"metrics": {"latency_ms*": {"max": 1000}}})
    rollout = traffic.made_up(faulty=True)
    series = [
        one._replace(metric=name) if "latency" in one.metric else one for one in rollout.series
    ]
    (link,) = traffic.play(client, "a", replace(rollout, series=tuple(series)))["links"]
    assert link["text"] == "Logs of shop-7f&c"
    assert parse_qs(urlsplit(link["url"]).query)["pod"] == ["shop-7f&c"]


def test_a_value_stays_one_value_in_a_query_a_path_and_nested_strings():
    assert parse_qs(urlsplit(filled("https://x.io/?a=$route&b=1", {"route": ODD})).query) == {
        "a": [ODD],
        "b": ["1"],
    }
    assert filled("https://x.io/r/$route/c", {"route": "a/../../b"}).count("/") == 5
    pane = json.dumps({"expr": '{app="shop"} |= "$route"', "after": "$route"})
    for text in (pane, quote(pane, safe="$")):
        url = filled(f"https://x.io/explore?left={text}", {"route": ODD})
        assert not set(url) & set(' "<>|\\')
        sent = json.loads(parse_qs(urlsplit(url).query)["left"][0])
        assert (json.loads(sent["expr"].partition("|= ")[2]), sent["after"]) == (ODD, ODD)


@pytest.mark.parametrize(
    "template",
    [
        "javascript:alert($service)",
        "https://dana:hunter2@logs.example.com/$service",
        "https://logs.example.com/?q=$service&api_key=hunter2",
        "https://${metadata.host}/logs",
        "https://logs.example.com${metadata.rest}",
        "https://logs.example.com/$servise",
    ],
)
def test_an_unsafe_or_mistyped_template_is_refused_without_being_shown(template):
    with pytest.raises(InputError, match=r"^links\.logs: ") as refusal:
        Settings().changed(links={"logs": template})
    assert "hunter2" not in str(refusal.value)


def test_a_value_may_choose_a_subdomain():
    template = Settings().changed(links={"logs": "https://logs.$cluster.example.com/"}).links.logs
    assert urlsplit(filled(template, {"cluster": "x.io/@"})).hostname.endswith(".example.com")
