"""What each series means, from the best evidence at hand."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Floats, Integers, SeriesKey, ServiceFrame
from rollwatch.core.slices import LOGGED_ERRORS, Slice, slice_of, whole_of
from rollwatch.meaning import behaviour, catalogue, grammar, queries
from rollwatch.meaning.catalogue import Catalogue
from rollwatch.meaning.families import families_of
from rollwatch.meaning.names import Name, has_word, parse
from rollwatch.meaning.records import DIRECTIONS, NOTHING, ON_REQUESTS, RESOURCES, Meaning, Origin
from rollwatch.meaning.slicing import Slicing, slicing_of
from rollwatch.meaning.words import ANSWER_SIZES, AVERAGED, FOR_REQUESTS, MEMBERS, SCORES
from rollwatch.numerics.counters import increases
from rollwatch.settings.decision import DecisionSettings, Form, Kind, MetricRule, Policy, Unit
from rollwatch.sources.catalog import preset_meaning

OUTWARD = "outgoing|outbound|egress"
# A count that gets this low, and is never 0, is only published when something happened.
SPARSE_COUNT = 3
# By the definition of harm: a few milliseconds, megabytes or messages, and an idle pod's CPU.
LEAST_CHANGES: dict[tuple[Kind, Unit | None], float] = {
    ("latency", "ms"): 5,
    ("latency", "s"): 0.005,
    ("age", "ms"): 5,
    ("age", "s"): 0.005,
    ("memory", "megabytes"): 10,
    ("memory", "bytes"): 1e7,
    ("cpu", "percent"): 2,
    ("cpu", "cores"): 0.005,
    ("cpu", "millicores"): 5,
    ("backlog", None): 10,
}
# One replica that is starting is no harm.
ONE_REPLICA = 1.5
OF_ONE_POD = (*ON_REQUESTS, "crashes")
# Lines that the stable pods write too are no harm, so their number is never judged.
LOG_LINES = MetricRule(kind="errors", form="count", unit="per_step", bad="never")
STATED = ("bad", "unit", "per", "limit", "ceiling")


def _spelled_out(rule: MetricRule) -> MetricRule:
    """The short forms `traffic` and `counter` as a kind, a unit and a form."""
    keys: dict[str, object] = {"form": "counter"} if rule.counter else {}
    if rule.traffic in ("per_step", "per_second"):
        keys |= {"kind": "traffic", "unit": rule.traffic}
    return rule.model_copy(update={key: to for key, to in keys.items() if not getattr(rule, key)})


def _in_family(name: Name, rule: MetricRule, is_histogram: bool) -> MetricRule:
    """What a member of a family is, from what the family is."""
    if name.suffix == "bucket":
        return MetricRule(kind="capacity")
    if name.suffix == "count" and is_histogram:
        rule = MetricRule(kind=grammar.counted_by(name), form="count")
    if name.status == "bad" and rule.kind in ("traffic", "work", "outcome", "unknown"):
        return rule.model_copy(update={"kind": "errors", "bad": None, "per": None})
    return rule


def _by_query(definition: str, own: Catalogue) -> MetricRule:
    """What the series that a query reads is known to be."""
    if (query := queries.read(definition)) is None:
        return NOTHING
    read, _ = _by_name(query.series, NOTHING, NOTHING, NOTHING, NOTHING, own, False)
    if read.kind == "unknown":
        return NOTHING
    if query.form == "ratio" and read.kind in ("traffic", "work"):
        # A share of the requests is that of the good ones only if the query says so.
        is_good = parse(query.series).status == "good"
        return MetricRule(kind="success", form="ratio", unit="share") if is_good else NOTHING
    if query.form == "count" and read.kind in behaviour.GAUGES:
        # Such as the seconds of CPU in a second.
        return MetricRule(kind=read.kind, bad=read.bad, form="gauge")
    unit = query.unit or read.unit
    return MetricRule(kind=read.kind, bad=read.bad, form=query.form, unit=unit)


@lru_cache(maxsize=8192)
def _by_name(
    metric: str,
    rule: MetricRule,
    preset: MetricRule,
    kept: MetricRule,
    queried: MetricRule,
    own: Catalogue,
    has_sum: bool,
) -> tuple[Meaning, Form | None]:
    """All but what the values must tell, and the form if that is known without them."""
    name = parse(metric)
    listed = own if own.find(name) else catalogue.built_in()
    entry, guessed = listed.find(name), grammar.kind_in(name)
    found = entry or MetricRule(kind=guessed)
    is_histogram = not listed.whole(name) and (has_sum or found.kind in ("latency", "age"))
    known: dict[Origin, MetricRule] = {
        "settings": _spelled_out(rule),
        "preset": preset,
        "bundle": kept,
        # Its author's name for it says more than the series that it is made from.
        "query": queried if found.kind in ("unknown", queried.kind) else NOTHING,
    }
    known["catalogue" if entry else "guess"] = _in_family(name, found, is_histogram)
    origin = next(origin for origin, one in known.items() if one.kind or origin == "catalogue")
    kind = known[origin].kind or guessed
    if kind == "traffic" and rule.traffic == "no":
        kind, origin = "unknown", "settings"
    # What was said of another kind says nothing of this one.
    said = [one for one in known.values() if one.kind in (None, kind)]
    stated = {key: next(filter(None, (getattr(one, key) for one in said)), None) for key in STATED}
    unclear = origin == "guess" and grammar.points_both_ways(name)
    counts = name.suffix == "count" and is_histogram
    unit = stated["unit"] or (None if counts else name.unit)
    forms = (one.form for one in said if (one.form, rule.counter) != ("counter", False))
    replicas = kind in ("load", "backlog") and unit is None and has_word(MEMBERS, name.words)
    is_total = name.suffix == "sum" and has_sum
    form = next(filter(None, forms), None)
    is_size = kind == "effort" and has_word(ANSWER_SIZES, name.words)
    # The bytes that were sent in a step are another matter.
    is_size &= (
        is_total or form == "gauge" or (not form and has_word(f"size|{AVERAGED}", name.words))
    )
    is_average = is_total or is_size or bool(name.quantile)
    meaning = Meaning(
        kind=kind,
        bad=stated["bad"] or ("both" if unclear else DIRECTIONS.get(kind, "up")),
        form="gauge",
        unit=unit,
        origin=origin,
        rule=rule,
        quantile=name.quantile,
        of_neighbour=kind in ON_REQUESTS and not rule.kind and has_word(OUTWARD, name.words),
        least_change=ONE_REPLICA if replicas else LEAST_CHANGES.get((kind, unit), 0),
        per=stated["per"],
        limit=stated["limit"],
        ceiling=stated["ceiling"],
        is_total=is_total,
        is_answer_size=is_size,
        is_average=is_average or has_word(f"{AVERAGED}|{SCORES}", name.words),
    )
    return meaning, form


def _form(name: Name, named: Meaning, stated: Form | None, history: Floats, seen: Floats) -> Form:
    """A catalogue says that something counts events. Whether it is their running total varies."""
    if stated and (stated != "count" or named.declared or named.rule.form):
        return stated
    is_total = name.suffix == "total" or bool(named.is_total and len(seen) and np.ptp(seen))
    unseen = name.suffix == "total" and not len(seen)
    if named.rule.counter is None and (
        unseen or behaviour.counts_up(is_total, named.kind, history)
    ):
        return "counter"
    return stated or behaviour.form_of(name, named.kind, named.unit, seen)


def _with_values(
    name: Name, named: Meaning, stated: Form | None, history: Floats, seen: Floats, top: float
) -> Meaning:
    """`seen` is the history without its gaps, and `top` its highest value."""
    kind, unit, bad, ceiling = named.kind, named.unit, named.bad, named.ceiling
    form, absent = _form(name, named, stated, history, seen), named.rule.absent_means_zero
    if form == "ratio" and unit is None and not np.isnan(top):
        unit = "percent" if top > 1.5 else "share"
    elif form == "count" and unit is None and has_word("rate", name.words):
        unit = "per_second"
    if named.origin in ("guess", "catalogue", "query") and not named.rule.bad:
        # A share of sessions that crash is one of failures, and a count of successes an outcome.
        if (kind, form) == ("crashes", "ratio"):
            kind = "errors"
        elif kind == "success" and form != "ratio":
            kind = "outcome"
        elif kind == "unknown":
            bad = behaviour.direction_of(seen)
        # A `_max` is either the most in use or the most allowed, and only the first moves.
        elif kind in RESOURCES and has_word("max", name.words) and behaviour.is_constant(seen):
            kind, bad = "capacity", "never"
    if absent is None and form == "count" and kind in ("errors", "crashes") and not named.declared:
        lowest, gaps = np.fmin.reduce(history, initial=np.inf), bool(np.isnan(history).any())
        absent = lowest == np.inf or name.status == "bad" or (0 < lowest <= SPARSE_COUNT and gaps)
    if kind in RESOURCES and form == "ratio" and ceiling is None:
        ceiling = 100 if unit == "percent" else 1
    return named.changed(
        kind=kind,
        bad=bad,
        form=form,
        unit=unit,
        absent_means_zero=bool(absent),
        counter_by_values=form == "counter" and stated != form and name.suffix != "total",
        # A share of several cores has no ceiling at 100.
        ceiling=None if ceiling and top > ceiling * 1.01 and not named.rule.ceiling else ceiling,
    )


def _with_volumes(
    series: Sequence[SeriesKey],
    meanings: list[Meaning],
    history: Floats,
    definitions: Mapping[str, str],
    slicing: Slicing,
) -> list[Meaning]:
    """What a series' values say beside those of its volume."""

    def events(row: int) -> Floats:
        return (
            increases(np.array(history[row], float))
            if meanings[row].form == "counter"
            else history[row]
        )

    families, found = families_of(series, meanings, history, slicing), list(meanings)
    for row, one in enumerate(meanings):
        if not (members := families.volumes[families.volume_of[row]]):
            continue
        if picked := queries.parts_picked(definitions.get(series[row].metric, "")):
            shared = queries.parts_picked(definitions.get(series[members[0]].metric, ""))
            found[row] = one = replace(one, of_a_part=not (one.per or picked <= shared))
        unsure = (one.kind, one.unit) == ("errors", "share") and not (one.declared or one.rule.unit)
        unsure &= parse(series[row].metric).unit is None
        if unsure or one.kind == "effort" or (one.kind == "unknown" and not one.declared):
            requests = np.nansum([events(member) for member in members], axis=0)
            if unsure and behaviour.is_in_percent(history[row], requests):
                found[row] = replace(one, unit="percent")
            elif not unsure:
                presumed = one.kind == "effort" and one.form != "ratio"
                presumed &= has_word(FOR_REQUESTS, parse(series[row].metric).words)
                follows = behaviour.follows_traffic(events(row), requests, presumed)
                found[row] = replace(one, follows_traffic=follows and not one.is_average)
    return found


def _policies(series: Sequence[SeriesKey], decision: DecisionSettings) -> dict[str, Policy]:
    return {service: decision.policy_for(service) for service in {key.service for key in series}}


@np.errstate(invalid="ignore", over="ignore")
def _each_by_itself(
    series: Sequence[SeriesKey],
    history: Floats,
    decision: DecisionSettings,
    definitions: Mapping[str, str],
    kept: Mapping[str, MetricRule],
    slicing: Slicing,
) -> list[Meaning]:
    policies = _policies(series, decision)
    names, meanings = [parse(metric) for _, metric in series], []
    own = catalogue.own(tuple(decision.catalogue.items()))
    members = {
        (key.service, one.family, one.suffix) for key, one in zip(series, names, strict=True)
    }
    known, tops = np.isfinite(history), np.fmax.reduce(history, axis=1, initial=np.nan).tolist()
    is_whole = np.asarray(known.all(axis=1))
    for row, ((service, metric), name, past) in enumerate(zip(series, names, history, strict=True)):
        seen = past if is_whole[row] else past[known[row]]
        defined = metric if metric in definitions else whole_of(metric)
        preset = preset_meaning(defined, definitions[defined]) if defined in definitions else None
        preset = LOG_LINES if whole_of(metric) == LOGGED_ERRORS else preset
        rule = policies[service].rule_for(metric) or NOTHING
        paired = {(service, name.family, "sum"), (service, name.family, "count")} <= members
        queried = _by_query(definitions.get(defined, ""), own)
        sources = rule, preset or NOTHING, kept.get(metric, NOTHING), queried, own
        found = _with_values(name, *_by_name(metric, *sources, paired), past, seen, tops[row])
        # Prometheus's clients publish, beside each counter, when it was made.
        stem = name.words.removesuffix(" created")
        if stem != name.words and {(service, stem, "total"), (service, stem, "count")} & members:
            found = found if found.declared else replace(found, kind="capacity", bad="never")
        meanings.append(found)
    judged = {key.service for key, one in zip(series, meanings, strict=True) if one.bad != "never"}
    return [
        one
        if key.service in judged or one.declared or one.rule.bad
        else replace(one, kind="unknown", bad="both", last_resort=True)
        for key, one in zip(
            series, _with_volumes(series, meanings, history, definitions, slicing), strict=True
        )
    ]


def _as_slice(meaning: Meaning, metric: str, part: Slice, policy: Policy) -> Meaning:
    """A hard limit on a whole says nothing of a few requests, so only one on slices applies."""
    on_slices = policy.model_copy(
        update={"metrics": {name: one for name, one in policy.metrics.items() if "{" in name}}
    )
    own = (on_slices.rule_for(metric) if on_slices.metrics else None) or NOTHING
    stated = {key: value for key, value in own if value is not None}
    rule = meaning.rule.model_copy(update={"min": None, "max": None} | stated)
    bad = own.bad or meaning.bad
    # Which way is bad is asked once, of the whole. A part's work and a pod's load are given.
    given = meaning.kind not in OF_ONE_POD if part.dimension == "pod" else meaning.kind == "work"
    if meaning.is_open or given:
        bad = own.bad or "never"
    absent = meaning.absent_means_zero or part.dimension == "message"
    return replace(meaning, bad=bad, rule=rule, absent_means_zero=absent, of_a_part=False)


def _models(history: Floats, slicing: Slicing) -> Integers:
    """The series whose meaning each takes: its whole, or for a pod the one with most history."""
    models = np.where(slicing.covered, slicing.whole, np.arange(len(history)))
    for family in np.unique(slicing.family[slicing.of("pod") & ~slicing.covered]):
        rows = np.flatnonzero(slicing.family == family)
        models[rows] = rows[np.isfinite(history[rows]).sum(axis=1).argmax()]
    # A pod's share of one route is a slice of a slice.
    while (models != models[models]).any():
        models = models[models]
    return models


def resolve(
    series: Sequence[SeriesKey],
    history: Floats,
    decision: DecisionSettings,
    definitions: Mapping[str, str] = {},
    kept: Mapping[str, MetricRule] = {},
) -> list[Meaning]:
    """One meaning for each series. `kept` is what a model's features learned them as."""
    slicing = slicing_of(series)
    if not any(slicing.slices):
        return _each_by_itself(series, history, decision, definitions, kept, slicing)
    own, models = np.unique(_models(history, slicing), return_inverse=True)
    wholes = [series[row] for row in own]
    found = _each_by_itself(wholes, history[own], decision, definitions, kept, slicing_of(wholes))
    policies, meanings = _policies(series, decision), []
    for key, model, part, whole in zip(series, models, slicing.slices, slicing.whole, strict=True):
        one, policy = found[model], policies[key.service]
        meanings.append(_as_slice(one, key.metric, part, policy) if part and whole >= 0 else one)
    return meanings


def meanings_in(
    frame: ServiceFrame, decision: DecisionSettings, definitions: Mapping[str, str] = {}
) -> dict[str, Meaning]:
    series = [SeriesKey(frame.service, metric) for metric in frame.metrics]
    return dict(
        zip(frame.metrics, resolve(series, frame.values, decision, definitions), strict=True)
    )


def meanings_to_keep(
    dataset: Dataset, decision: DecisionSettings
) -> tuple[dict[str, MetricRule], bool]:
    """For a bundle: what every service agrees on, and whether any series is of unknown kind.

    A form that the values chose is chosen anew.
    """
    unknown = False
    found: dict[str, set[MetricRule]] = {}
    # One service's own rules must not follow the bundle to the others.
    decision = decision.model_copy(update={"services": {}})
    for service in dataset.services:
        meanings = meanings_in(dataset.frame(service), decision, dataset.definitions)
        for metric, one in meanings.items():
            if (part := slice_of(metric)) and part.whole in meanings:
                continue
            rule = one.as_rule() if one.declared else MetricRule(kind=one.kind, bad=one.bad)
            unknown |= one.kind == "unknown"
            if not one.last_resort:
                found.setdefault(metric, set()).add(rule)
    agreed = {metric: rules.pop() for metric, rules in sorted(found.items()) if len(rules) == 1}
    return agreed, unknown
