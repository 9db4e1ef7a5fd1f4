"""Each rule, written out plainly. A twin works out one step's level from nothing.

It takes the rule's comparison, its constants and what it prepared from the history.
"""

import math
from itertools import groupby, pairwise, takewhile

import numpy as np
from scipy import special, stats

from rollwatch.decision.rules import crashes, errors, hang, leak, notices, shift, silence, spikes
from rollwatch.decision.rules.base import Level
from rollwatch.decision.rules.traffic import THIN_STEPS
from rollwatch.decision.sides import PER_SHARE
from rollwatch.decision.yardstick import TAILS


def _side(rule, place, step):
    """A subject's side, what is usual for it, and its cells and loads up to the step."""
    now, index = rule.now, rule.subjects[place]
    side, usual = now.sides[index], now.usual[index]
    return side, usual, now.cells[: step + 1, index], now.loads[: step + 1, side["service"]]


def _known(values):
    return values[~np.isnan(values)].astype(float)


def _in_a_row(rule, service):
    return rule.now.roles.policies[service].steps_in_a_row


def limit(rule, place, step):
    now, row = rule.now, rule.subjects[place]
    service, lowest, highest, in_a_row, least, as_sent = rule._plan[place]
    values, loads = (now.sent if as_sent else now.new)[row], now.loads[:, int(service)]
    judged = [
        at
        for at in range(step + 1)
        if np.isfinite(values[at]) and not (loads[at]["skipped"] or loads[at]["requests"] < least)
    ][-int(in_a_row) :]
    broken = [at for at in judged if values[at] < lowest or values[at] > highest]
    return Level.HARM if len(broken) == in_a_row and step in broken else Level.FINE


def _error_step(rule, place, step):
    """The log likelihood ratio of each size, the most it may add, and the failures that matter."""
    side, usual, cells, loads = _side(rule, place, step)
    plan, now, cell, load = rule._plan[place], rule.now, cells[-1], loads[-1]

    def stable_at(at):
        if side["is_share"]:
            volume = loads[at]["stable_volume"]
            return (max(cells[at]["stable"], 0) / PER_SHARE if volume > 0 else np.nan), volume
        return now.stable[side["row"], at] * plan["per_step"], 1.0

    value, (stable_now, others) = now.new[side["row"], step], stable_at(step)
    requests, failed = 1.0, value * plan["per_step"]
    expected = math.exp(cell["usual"]) * plan["per_step"] if not side["is_share"] else None
    if side["is_share"]:
        requests = load["requests"] if load["requests"] >= 0 else errors.ASSUMED_REQUESTS
        failed, expected = max(cell["new"], 0) / PER_SHARE * requests, cell["usual"] / PER_SHARE
    if np.isnan(cell["new"]) or not requests > 0:
        return np.zeros(len(errors.MORE_SHARE)), np.inf, 0.0, 0.0, 0.0
    before = stable_at(max(step - 1, 0))[0]
    stable = (stable_now + before) / 2 if before > stable_now else stable_now
    normal = np.fmax(plan["rate"], expected) if cell["usual"] > usual["level"] else plan["rate"]
    reference, has_past = np.nanmax([normal, stable, 0]), not np.isnan(plan["rate"])
    paired = not np.isnan(stable_now) and not (has_past and others < requests / 2)
    slack = errors.SLACK * reference
    slack = min(slack, errors.SLACK_SHARE) if side["is_share"] else slack
    slack += errors.OUTAGE_SLACK * np.nanmax([reference - normal, 0])
    base = max(reference, 1e-4) if paired else reference + plan["bound"] - plan["rate"]
    null = base + max(slack, side["relative"] * reference)
    null = null if paired or has_past else plan["no_past"] / 2
    rises = np.array(errors.MORE_SHARE)
    rises = rises if side["is_share"] else np.array(errors.MORE_TIMES) * max(null, 0.02)

    def log_likelihood(rate):
        if not paired:
            return failed * np.log(rate * requests) - rate * requests
        own = rate * requests / (rate * requests + base * others)
        return failed * np.log(own) + stable_now * others * np.log1p(-own)

    nats = (log_likelihood(null + rises) - log_likelihood(null)) / plan["spread"]
    passed = [tail for tail, at in zip(TAILS, usual["rare"], strict=True) if at < cell["excess"]]
    rarity = min(passed, default=TAILS[0])
    most = np.inf if paired or not has_past or rarity == TAILS[-1] else -math.log(rarity)
    matters = reference
    if side["is_share"]:
        matters = np.clip(errors.RARE_TIMES * reference, errors.RARE_SHARE, errors.LEAST_SHARE)
    matters = max(matters, side["relative"] * reference, 0 if paired else plan["no_past"])
    return nats, most, failed - reference * requests, matters * requests, requests


def error_test(rule, place, step):
    side, _, cells, loads = _side(rule, place, step)
    plan = rule._plan[place]
    steps = [_error_step(rule, place, at) for at in range(step + 1)]
    odds = np.zeros(len(errors.MORE_SHARE))
    for at, (nats, most, *_) in enumerate(steps):
        prior = math.sqrt(5 / (at + 5)) - math.sqrt(5 / (at + 6))
        odds = np.minimum((odds + prior / len(odds)) * np.exp(nats.clip(max=min(most, 50))), 1e12)
    nats, _, more, allowed, requests = zip(*steps[::-1][: errors.WINDOW], strict=True)
    nats, more, odds = np.max(nats, axis=1).clip(0), np.array(more), odds.sum()
    bar = np.clip(errors.OF_THE_WORST * nats.max(), errors.TELLING, errors.PLAIN)
    telling = nats >= bar
    lasted = np.cumsum(telling)[telling & (np.cumsum(more) > np.cumsum(allowed))].max(initial=0)
    many = np.maximum(errors.PLAIN_SHARE * np.array(requests), errors.PLAIN_FAILURES)
    plain = ((nats >= errors.PLAIN) & (more >= many))[:2].sum() == 2
    if plain and side["is_share"] and cells[-1]["age"] >= errors.NOT_READY_STEPS + 2:
        needed = 2
    elif loads[-1]["so_far"] < plan["fewest_requests"] and loads[-1]["requests"] >= 0:
        needed = np.inf
    else:
        needed = errors.TELLING_STEPS
    certain = odds >= errors.CERTAIN and nats[telling].sum() >= math.log(errors.CERTAIN)
    if certain and telling[0] and lasted >= max(needed, plan["in_a_row"]):
        return Level.HARM
    unsized = plan["no_past"] > 0 and not side["is_share"] and telling.any()
    if odds >= errors.LIKELY and (unsized or (lasted and telling[:2].any())):
        return Level.UNSETTLED
    return Level.TOLERATED if odds >= errors.CERTAIN else Level.FINE


def crash_loop(rule, place, step):
    side, _, _, loads = _side(rule, place, step)
    rate, per_step = rule._plan[place]
    own = np.nan_to_num(rule.now.new[side["row"], : step + 1]) * per_step * ~loads["skipped"]
    stable = np.nan_to_num(rule.now.stable[side["row"], : step + 1]) * per_step
    levels = [Level.FINE]
    for first in np.flatnonzero(own):
        if step - first < crashes.WINDOW:
            expected = max(rate * (step + 1 - first), stable[first:].sum())
            more = own[first:].sum() - crashes.TIMES_EXPECTED * expected
            more -= crashes.SIGMAS * math.sqrt(expected)
            if more >= crashes.LOOP and own[-1] and first < step:
                levels.append(Level.HARM)
            if more >= crashes.SECOND_RESTART and own[-crashes.LATELY :].any():
                levels.append(Level.UNSETTLED)
            if more > 0:
                levels.append(Level.TOLERATED)
    return max(levels)


def _idle_since(before, after, has_volume):
    before = before[before["heard"] & (~np.isnan(before["requests"]) | (not has_volume))]
    if len(before) == 0 or after["skipped"].any():
        return False
    may_be_silent = len(after) >= hang.SILENT_STEPS
    if not has_volume:
        return may_be_silent and (after["stable_heard"] & ~after["heard"]).all()
    served, stable = before["requests"].mean(), np.nan_to_num(before["stable_requests"]).mean()
    idle = after["requests"] <= hang.TRICKLE * served
    idle |= np.isnan(after["requests"]) & may_be_silent
    others = after["stable_requests"] > hang.CARRYING_ON * stable
    return served * len(after) >= hang.FEWEST_MISSED and (idle & others).all()


def hung(rule, place, step):
    loads, launch = rule.now.loads[: step + 1, place], rule.now.launch_steps
    has_volume, usual, noise, needs_traffic = rule._plan[place]
    if loads[-1]["skipped"] or not loads[-1]["stable_heard"]:
        return Level.FINE
    fewest = launch if loads["restarted"][-launch - 1 :].any() else hang.IDLE_STEPS
    stopped = any(
        _idle_since(loads[:-idle][-hang.BEFORE_STEPS :], loads[-idle:], has_volume)
        for idle in range(fewest, min(step, hang.LONGEST) + 1)
    )
    never = not (loads["requests"] > 0).any() and (loads["stable_requests"] > 0).all()
    lost = 1 - loads["stable_requests"].mean() / usual > max(
        hang.LEAST_LOSS, hang.LOSS_SIGMAS * noise
    )
    swallowed = step == launch and loads[-1]["heard"] and never and lost
    missed = hang.SMALLEST_WEIGHT * loads["stable_requests"].sum()
    unready = step + 1 >= hang.LAUNCHES * launch and never and loads[-1]["requests"] == 0
    unready = unready and needs_traffic and missed >= hang.FEWEST_MISSED
    return Level.HARM if stopped or swallowed or unready else Level.FINE


def no_traffic(rule, place, step):
    owner = rule.subjects[place]
    loads = rule.now.loads[: step + 1, owner]
    volumes = np.where(loads["skipped"], np.nan, loads["requests"])
    thin = (_known(volumes)[-THIN_STEPS:] < rule.now.thin_below[owner]).sum()
    return Level.HARM if thin == THIN_STEPS and not np.isnan(volumes[-1]) else Level.FINE


def _slope(values, least_noise, wander):
    thirds = np.split(values, 3)
    early, middle, late = (part.mean() for part in thirds)
    third, half = len(thirds[0]), len(thirds[0]) // 2
    noise = max(least_noise, 1.05 * stats.median_abs_deviation(np.diff(values)))
    slope = (late - early) / (2 * third)
    tests = (
        late - early > leak.REAL * math.hypot(wander, noise * math.sqrt(2 / third)),
        slope * len(values) >= leak.LEAST_GROWTH,
        middle - early > (late - early) / 4,
        late - middle >= leak.UNSLOWED * (middle - early),
        np.diff(thirds[2].reshape(2, half).mean(axis=1))[0] + noise > slope * half / 3,
    )
    return slope if all(tests) else 0


def leaking(rule, place, step):
    side, usual, cells, _ = _side(rule, place, step)
    cells = cells[-2 * leak.WINDOWS[-1] :]
    seen = cells[~np.isnan(cells["excess"])][::-1][: cells[-1]["age"]][::-1]
    values, stable, wander = (
        np.exp(seen["excess"].astype(float)),
        _known(cells["stable"]),
        usual["slow"],
    )
    if len(stable):
        wander = min(max(wander, stable.std()), leak.MOST_OWN_WANDER)
    levels = [Level.FINE]
    for steps in (one for one in leak.WINDOWS if one <= len(values)):
        if slope := _slope(values[-steps:], max(usual["fast"] - usual["rise"], 0), wander):
            unusual = slope / values[-1] > leak.TIMES_USUAL_RISE * usual["rise"]
            slow = values[-1] > 1 + leak.SLOW_LEAKS[leak.WINDOWS.index(steps)] and unusual
            if steps >= leak.SURE_STEPS and (
                seen[-1]["beyond"] or (slow and not side["declared_size"])
            ):
                levels.append(Level.HARM)
            if unusual and values[-1] + leak.LOOK_AHEAD_STEPS * slope > 1 + leak.WORRYING:
                levels.append(Level.UNSETTLED)
    return max(levels)


def _shift_noise(side, usual, cells, loads):
    shares = np.where(cells["share"] > 0, cells["share"].clip(max=1), 1)
    fast = usual["fast"] / math.sqrt(shares.mean() if side["on_requests"] else 1)
    if len(cells) > shift.FEWEST_NOISE_STEPS:
        fast = max(usual["fast"], 1.05 * np.median(np.abs(np.diff(cells["excess"]))))
    tails = (1 - side["quantile"]) * np.nan_to_num(loads["requests"])
    hops = (side["quantile"] >= 0.9) & (cells["share"] < 0.5) & (tails > 0)
    hops &= shift.NEAR_EDGE * tails <= 200
    hop = (stats.poisson.sf(np.floor(tails), shift.NEAR_EDGE * tails) * hops).mean()
    slow = usual["slow"] if np.isnan(cells["stable"]).all() else 0
    return max(fast, shift.LEAST_NOISE), slow, hop


def _shift_level(window, side, usual, noise, slow, hop, fewest):
    excess, steps = window["excess"].astype(float), len(window)
    middle = np.median(excess)
    size = excess.clip(middle - 2 * noise, middle + 2 * noise).mean()
    error = math.hypot(slow, noise / math.sqrt(steps))
    real, large = size / error, (size - side["tolerance"]) / error
    noticed = steps >= shift.LASTING_STEPS and real >= shift.REAL and size >= shift.NOTICEABLE
    mark = max(side["tolerance"], 0.6 * middle)
    count = (window["beyond"] & (excess > mark)).sum()
    rarer = [tail for tail, at in zip(TAILS, usual["rare"], strict=True) if not at >= mark]
    chance = max(min(rarer, default=TAILS[0]), 1 / (usual["count"] + 1))
    chance = max(chance if usual["count"] else TAILS[2], hop)
    if side["is_share"] and size >= shift.PLAIN_HARM:
        chance = min(chance, TAILS[2])
    seen = count / steps
    unlike = (
        steps * special.rel_entr([seen, 1 - seen], [chance, 1 - chance]).sum() * (seen > chance)
    )
    if window[-1]["beyond"] and seen > 0.5:
        sure = real >= shift.REAL and large >= shift.LARGE and unlike >= shift.SURPRISE
        seems = real >= shift.SEEMS_REAL and large >= shift.SEEMS_LARGE
        seems = seems and (steps > 1 or not side["is_sum"])
        if size >= side["line"] and sure and count >= fewest:
            return Level.HARM
        if size >= side["line"] and seems and unlike >= shift.SOME_SURPRISE:
            return Level.UNSETTLED
        if sure and count >= fewest:
            return Level.DOUBTFUL
    return Level.TOLERATED if noticed else Level.FINE


def shifted(rule, place, step):
    side, usual, cells, loads = _side(rule, place, step)
    launch, (horizon, in_a_row) = rule.now.launch_steps, rule._plan[side["service"]]
    age = cells[-1]["age"] if side["launches"] else step + 1
    steps = np.flatnonzero(~np.isnan(cells["excess"]))[::-1][:age][::-1]
    if (
        not len(steps)
        or step - steps[-1] >= shift.GAP_STEPS
        or (side["modelled"] and step < horizon)
    ):
        return Level.FINE
    seen, lately = cells[steps], steps[-shift.NOISE_STEPS :]
    noise, slow, hop = _shift_noise(side, usual, cells[lately], loads[lately])
    fewest = max(np.clip(launch, 3, shift.LASTING_STEPS) if side["launches"] else 3, in_a_row)
    level = max(
        _shift_level(seen[-length:], side, usual, noise, slow, hop, fewest)
        for length in (1, 2, *shift.WINDOWS)
    )
    excess, fade = seen["excess"].astype(float), shift.FADE_STEPS
    peak = excess[seen["age"] <= launch].max(initial=-np.inf)
    if excess[-1] <= usual["launch_height"] + shift.LAUNCH_SLACK:
        launch = max(launch, usual["launch_steps"])
    fallen = peak - excess[-2:].mean() >= max(shift.FALL_FROM_PEAK, 3 * noise)
    falling = age <= launch + fade or len(excess) < 2 * fade
    falling = falling or excess[-2 * fade : -fade].mean() - excess[-fade:].mean() > shift.FADE
    if side["launches"] and (age <= launch or (fallen and falling and age <= shift.LONGEST_FADE)):
        far = excess[-1] >= max(side["line"], shift.SEEMS_REAL * math.hypot(noise, slow))
        waits = far and seen[-1]["beyond"] and (age <= launch or level >= Level.DOUBTFUL)
        return Level.UNSETTLED if waits else Level.FINE
    return level


def spiking(rule, place, step):
    side, usual, cells, _ = _side(rule, place, step)
    newest, fewest = cells[-1], _in_a_row(rule, side["service"])
    share = min(newest["share"], 1) if newest["share"] > 0 else 1
    if np.isnan(newest["excess"]) or (side["quantile"] >= 0.9 and share < 0.5):
        return Level.FINE
    noise = math.hypot(
        usual["fast"] / math.sqrt(share if side["on_requests"] else 1), usual["slow"]
    )
    cells = cells[-min(newest["age"], spikes.SWING_STEPS) :]
    launch = takewhile(lambda cell: cell["beyond"] or np.isnan(cell["new"]), cells[:-1])
    cells = cells[len(list(launch)) :]
    height = max(spikes.SPIKE, spikes.SPIKE_SIGMAS * noise, usual["rare"][-2])
    far = [
        (cell["beyond"], cell["beyond"] and cell["excess"] > height)
        for cell in cells[-spikes.WINDOW :]
    ]
    runs = sum(any(spike for _, spike in run) for _, run in groupby(far, lambda pair: pair[0]))
    count = sum(spike for _, spike in far)
    if far[-1][1] and count >= max(spikes.FEWEST_SPIKES, fewest) and runs >= spikes.FEWEST_RUNS:
        return Level.HARM
    changes = np.abs(
        [
            (after["new"] - before["new"], np.nan_to_num(after["stable"] - before["stable"]))
            for before, after in pairwise(cells)
            if not np.isnan(after["new"] - before["new"])
        ]
    )
    is_latency = side["on_requests"] and side["launches"]
    if not is_latency or len(changes) < spikes.WINDOW or cells["beyond"].sum() < fewest:
        return Level.FINE
    own, stable = np.median(changes, axis=0)
    calm = max(noise, usual["rare"][spikes.ONE_IN_TWENTY] / 2, stable / math.sqrt(share))
    return Level.HARM if own > max(spikes.SWING_TIMES * calm, spikes.LEAST_SWING) else Level.FINE


def vanished(rule, place, step):
    now, row = rule.now, rule.subjects[place]
    service, patience, on_requests, level = rule._plan[place]
    missed = [
        at
        for at in takewhile(lambda at: np.isnan(now.new[row, at]), range(step, -1, -1))
        if now.loads["heard"][at].any()
        and (patience or not np.isnan(now.stable[row, at]))
        and not now.loads["skipped"][at, service]
        and not (on_requests and now.loads["requests"][at, service] == 0)
    ]
    return Level(level) if len(missed) >= max(patience, silence.SILENT_STEPS) else Level.FINE


def noticed(rule, place, step):
    side, usual, cells, _ = _side(rule, place, step)
    cells = cells[-notices.STEPS :]
    far = max(side["line"], notices.SIGMAS * math.hypot(usual["fast"], usual["slow"]))
    troubled = (cells["stable"] - cells["usual"] > far).all()
    fallen = cells["new"] - np.fmin(cells["stable"], cells["usual"]) < min(notices.COLLAPSE, -far)
    collapsed = side["on_requests"] and side["launches"] and fallen.all()
    return (
        Level.TOLERATED if len(cells) == notices.STEPS and (troubled or collapsed) else Level.FINE
    )


def _by_side(rule):
    return rule.now.sides["row"][rule.subjects]


def _by_row(rule):
    return rule.subjects


# For each rule's name, its twin, and the series that its subjects stand for.
TWINS = {
    "limit": (limit, _by_row),
    "errors": (error_test, _by_side),
    "crashes": (crash_loop, _by_side),
    "hang": (hung, _by_row),
    "no_traffic": (no_traffic, lambda rule: rule.now.traffic[rule.subjects]),
    "leak": (leaking, _by_side),
    "shift": (shifted, _by_side),
    "spikes": (spiking, _by_side),
    "vanished": (vanished, _by_row),
    "notice": (noticed, _by_side),
}
