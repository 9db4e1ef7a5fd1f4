"""The words that people share in naming metrics, as patterns for whole words."""


def _any(text: str) -> str:
    return "|".join(" ".join(part.split()) for part in text.split(","))


# What is counted.
REQUESTS = _any("""requests?, reqs?, rq, responses?, calls, rpcs, invocations, hits, sessions,
    visits, page ?views""")
JOBS = _any("""jobs?, tasks?, messages?, msgs?, events?, records, items, batch(es)?, rows,
    documents, docs, commands, transactions?, emails?, notifications?, samples, spans, executions,
    runs, operations, ops, files, images, webhooks?, builds, workflows?""")
OUTCOMES = _any("""orders?, checkouts?, purchases?, payments?, sales, revenue, conversions?,
    sign ?(ups?|ins?), log ?ins?, registrations?, bookings?, reservations, subscriptions, clicks,
    click through, ctr, plays, (playback|stream|video)s? start(s|ed), add to (cart|basket), tokens,
    gmv, downloads, installs, activations, impressions, leads, deliver(y|ies), completions?""")
EFFORT = _any(r"""quer(y|ies), (db|database|sql|redis|cache|upstream|downstream|external)
    (calls|[qt]ps|requests|ops|statements|lookups), attempts, miss(es)?, allocations, gc,
    collections, scans, context switches, (response|payload|body|bundle|page) (size|bytes),
    bytes (sent|out), (sent|egress) bytes""")
ANSWER_SIZES = _any("(response|answer|body) (body )?(size|bytes)")
MEMORY = _any("mem(ory)?, heap, rss, ram, vram, working set, resident, swap, paging")
RESOURCES = _any("""fds?, descriptors, handles, open files, threads?, goroutines, connections?,
    conns?, sockets?, disk, fs, filesystem, storage, inodes, pool, processes, pids, workers, slots,
    locks, conntrack, space, quota""")
MEMBERS = _any("""replicas, pods, hosts?, nodes?, instances, members, peers, followers, backends,
    targets, servers, brokers, endpoints, consumers, agents, runners, executors""")
QUEUES = _any("""queued?, back ?log, lag, pending, waiting, unacked, unacknowledged, unprocessed,
    outstanding, depth, messages (ready|visible), buffered, inbox, mailbox, outbox, undelivered,
    unsent, overdue""")
# Of those and the mishaps, what requests cause. Collections and evictions keep their own time.
FOR_REQUESTS = _any("""quer(y|ies), calls, [qt]ps, requests, statements, lookups, attempts,
    miss(es)?, retr(y|ies|ied), bytes, fallbacks?""")
# Scores of quality, of which more is better.
SCORES = _any("""accuracy, auc, f1, precision, recall, ndcg, mrr, relevance, csat, nps, rating,
    satisfaction, compliance, attainment, coverage, efficiency, quality, fps, frames per second,
    bitrate, goodput, credits? balance, confidence, faithfulness, groundedness, bleu, rouge,
    (retention|engagement|fill|win|acceptance|approval|pass) (rate|ratio),
    (health|trust|performance|productivity|eval(uation)?) score""")
# And of which less is.
RISKS = _any("""toxicity, perplexity, psi, divergence, rmse, mse, mae, mape, wer, risk, slippage,
    drawdown, imbalance, deficit, vulnerabilit(y|ies)""")

# What befell it.
FAILED = _any(r"""err(s|ors?|ored)?, fail(s|ed|ing|ures?)?, faults?, [45](xx|\d\d), exceptions?,
    time ?outs?, timed out, drop(s|ped)?, reject(s|ed|ions?), refused, denied, abort(s|ed),
    declin(es|ed), rate limit(ed| hits), (limit|quota|deadline) exceeded, discard(s|ed), lost, loss,
    invalid, corrupt\w*, dlq, dead ?letter\w*, deadlocks?, unsuccessful, violations?, nacks?,
    overflows?, bad (requests?|gateway), unauthori[sz]ed, forbidden, shed(ding)?, malformed,
    fatal, den(y|ies|ials?), unavailables, too (large|big|long), unroutable, undeliverable,
    unhandled, uncaught, breach(es|ed)?""")
# Unwanted, and yet no request need have failed.
MISHAPS = _any(r"""retr(y|ies|ied), reconnect(s|ions)?, disconnect(s|ions), re?transmi\w+,
    redeliver\w+, requeue[ds], fallbacks?, failovers?, evict\w+, preempt\w+, rebalances?, resets,
    page faults, cold starts?, (slow|frozen|janky|late|duplicated?|bad|excessive) \w+, duplicates,
    missed, skipped, cancel(l?ed|lations?), expired, killed, conflicts?, collisions, contention,
    mismatch\w*, anomal(y|ies), warn(ings?)?, rollbacks?, rolled back, trips, tripped, spill\w*,
    out of (order|bounds|sync), not found, (leader|master) (changes|elections), waits, stalls,
    back ?pressure, bounce[ds]?, churn, refunds?, chargebacks?, complaints?, abandon\w+,
    rebuffer\w*, rage clicks, hallucinations?, false (posi|nega)tives?, exhaust\w+, costs?,
    truncat\w+, too many, eject(s|ed|ions?), unclean, (over|under)runs?, flap(s|ping),
    suspicious, lockouts?, downtime""")
# Unwanted where they are what is counted. A service may also be named after one.
ALARMS = _any("threats, attacks, frauds?, abuse, incidents, outages, escalations, disputes, gaps")
# A setting that was run into is no longer about the setting.
OVERRUN = _any(
    "exceeded, (max|limit)( \\w+)? reached, over (limit|threshold|quota|budget), limited"
)
CRASHED = _any(r"""restarts?, restarted, crash(es|ed|loop\w*)?, oom(kills?|killed)?, panics?, anrs?,
    segfaults?, deaths""")
GOOD = _any("""ready, healthy, available, up, alive, live, ok, online, connected, reachable, synced,
    in sync, running""")
TROUBLED = _any(rf"""(not|non|un|dis) ?({GOOD}|schedulable|assigned|scheduled|replicated|active),
    down, under min ?isr, back ?pressured, unstable,
    offline, stuck, stalled, blocked, degraded, halted, hung, broken, inconsistent, read ?only,
    under ?replicated, missing, orphan\w*, zombies?, dead, starv\w+, firing, breaker open,
    circuit open, split brain, drift, skew, bloat, fragmentation, overload\w*, leak\w*, critical""")
SUCCEEDED = _any("success(es|ful|fully)?, succeeded, passed")
DONE = _any("""consumed, processed, completed?, done, handled, finished, delivered, committed,
    commits, acked, acknowledged, indexed, ingested, published, produced, executed, written, sent,
    served, confirmed, placed, exported, uploaded, rendered, generated, created""")
SPARE = _any("free, avail(able)?, idle, remaining, left, spare")
IN_USE = _any(r"used?, usage, util\w*, open, active, live, busy, in use, current, percent, entries")

# In what unit.
TIME = _any("""latency, latencies, duration, rtt, time, delay, elapsed, took, pauses?, ttf[bt],
    tpot, jitter, ms, millis, (milli|micro|nano)?seconds?, secs, p(50|75|90|95|99|999)""")
PLAIN_TIME = _any("latency, latencies, duration, response time, rtt, delay")
STALE = _any("lag, age, oldest, since, behind, stale(ness)?")
AVERAGED = _any(
    r"per (?!(s|sec|second|m|min|minute|hour|step)\b)\w+, avg, average, mean, median, size"
)
SHARE = _any("ratio, rate, percent(age)?, pct, share")
SETTINGS = _any(rf"""limits?, quota, capacity, desired, configured, config, threshold, allocatable,
    timestamp, version, info, build, generation$, up ?time, released, reserved,
    max(imum)? ({MEMORY}|{RESOURCES}|bytes|size), ^user count$, ^vus( max)?$, replicas""")
