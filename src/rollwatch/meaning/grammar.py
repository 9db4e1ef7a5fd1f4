"""The kind that a name suggests, by what is counted, what befell it, and in what unit."""

import re

from rollwatch.meaning.names import Name, has_word
from rollwatch.meaning.words import (
    ALARMS,
    CRASHED,
    DONE,
    EFFORT,
    FAILED,
    GOOD,
    IN_USE,
    JOBS,
    MEMBERS,
    MEMORY,
    MISHAPS,
    OUTCOMES,
    OVERRUN,
    PLAIN_TIME,
    QUEUES,
    REQUESTS,
    RESOURCES,
    RISKS,
    SCORES,
    SETTINGS,
    SHARE,
    SPARE,
    STALE,
    SUCCEEDED,
    TIME,
    TROUBLED,
)
from rollwatch.settings.decision import Kind

STOCK = f"cpu|{MEMORY}|{RESOURCES}|{MEMBERS}|bytes|capacity"
MOMENT = r"timestamp|last( \w+)* time|(boot|start) time( seconds)?$"
# What may follow the thing that is counted. Any other word would be what the name is about.
TAIL = rf"( ({DONE}|{SHARE}|total|count|sum|authori[sz]ed|amount|value|usd|eur|per .+))*$"

# JMX exporters run words together. These are long enough not to be part of another word.
JOINED = re.compile(
    r"latency|duration|\bpending|outstanding|backlog|queue(?=size|length|depth)|failures?|failed|"
    "errors|exceptions|timeouts|rejected|dropped|(?<!un)blocked|missing|offline|unclean|evictions"
)

# The first row whose patterns all have a word in the name wins.
RULES: tuple[tuple[Kind, tuple[str, ...]], ...] = (
    ("success", (rf"({CRASHED}|errors?|fault) free|up ?time ({SHARE})",)),
    ("headroom", ("budget", SPARE)),
    ("headroom", (r"expir(y|es|ation)|until|ttl", "seconds|days|time|timestamp")),
    ("age", (STALE, TIME)),
    ("capacity", (rf"{MOMENT}|time ?out (seconds|ms)",)),
    ("latency", (PLAIN_TIME,)),
    ("headroom", (rf"({STOCK})( \w+)? (?<!not )(?<!un )({SPARE})|(?<!not )({SPARE}) ({STOCK})",)),
    ("crashes", (CRASHED,)),
    ("effort", ("page faults|retr(y|ies)",)),
    ("load", ("(absolute|squared|validation|train(ing)?) (error|loss)",)),
    ("errors", (FAILED,)),
    ("load", (TROUBLED,)),
    ("throttling", (r"throttl\w+",)),
    ("headroom", ("hits?", SHARE)),
    ("load", ("miss(es)?", SHARE)),
    ("outcome", ("cache|keyspace", "hits?")),
    ("outcome", (OUTCOMES, SUCCEEDED)),
    ("success", (rf"{SUCCEEDED}|availability|apdex",)),
    ("backlog", ("messages ready",)),
    ("load", (rf"({RISKS})( (score|level|index))?{TAIL}",)),
    ("headroom", (rf"({GOOD}|active) ({MEMBERS})|({MEMBERS}) ({GOOD})|{SCORES}",)),
    ("usage", ("limit|quota|capacity", r"used|usage|util\w*")),
    ("effort", (OVERRUN,)),
    ("capacity", (SETTINGS,)),
    ("cpu", ("cpu",)),
    ("latency", (rf"(?<!per )({TIME})",)),
    ("backlog", (QUEUES,)),
    ("age", (STALE,)),
    ("effort", (rf"(?<!of )({MISHAPS})|({ALARMS})( detected)?( (total|count))?$",)),
    ("headroom", (rf"{SPARE}|ready|healthy|health|up$|alive|reachable|online|quorum|has leader",)),
    ("memory", (MEMORY,)),
    ("effort", (rf"{EFFORT}|(bytes|tokens|calls|ops) per (req|request|call|job|session)",)),
    ("outcome", (rf"({OUTCOMES}){TAIL}",)),
    ("usage", (RESOURCES, IN_USE)),
    ("usage", ("fds|descriptors|handles|threads|goroutines|connections|in ?flight|in progress",)),
    ("load", (r"saturation|pressure|load ?(avg|average|1|5|15)|iowait|burn|temp(erature)?",)),
    ("load", (r"utili[sz]ation|util|breaker state",)),
    ("load", (rf"usage|used|consumption|full(ness)?|{RESOURCES}", "ratio|percent(age)?|pct")),
    ("usage", ("usage|used",)),
    ("headroom", (rf"({GOOD}|stable|attached|writable|elected|(is|has) (leader|primary))$",)),
    ("headroom", (r"(peers?|members?|voters)( count)?$",)),
    ("unknown", ("size|bytes|active|concurrent",)),
    ("work", (JOBS, DONE)),
    ("traffic", (rf"{REQUESTS}|[rqt]ps|traffic|throughput",)),
    ("traffic", (JOBS, "received|in|incoming|started|submitted|enqueued")),
    ("work", (rf"({DONE})( total| count)?$|({JOBS}) per (s|sec|second|min|minute)",)),
)


def _first(words: str) -> Kind:
    fits = (kind for kind, parts in RULES if all(has_word(part, words) for part in parts))
    return next(fits, "unknown")


def kind_in(name: Name) -> Kind:
    kind = _first(name.words)
    return (
        _first(" ".join(JOINED.sub(r" \g<0> ", name.words).split())) if kind == "unknown" else kind
    )


def counted_by(name: Name) -> Kind:
    """What the `_count` of a histogram counts."""
    if has_word(EFFORT + "|db|database|sql|redis|cache|client|outgoing|outbound", name.family):
        return "effort"
    if has_word(REQUESTS + "|http|grpc|rpc|api", name.family):
        return "traffic"
    return "work" if has_word(JOBS, name.family) else "capacity"


def points_both_ways(name: Name) -> bool:
    """Whether it has words for something good and for something bad, and no phrase settles it."""
    if kind_in(name) not in ("errors", "crashes", "backlog") or has_word("messages", name.words):
        return False
    return has_word(f"ready|healthy|available|{SUCCEEDED}|{SPARE}", name.words)
