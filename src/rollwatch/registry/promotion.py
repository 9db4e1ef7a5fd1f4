"""The rules by which a version changes its status.

Each function runs inside a transaction that holds the kind's lock, so that its checks, its
change and its line in the audit trail stand or fall together.
"""

import time
from dataclasses import asdict, replace

from rollwatch.errors import ConflictError, StaleError
from rollwatch.registry.ledger import Ledger
from rollwatch.registry.records import BUILT_IN, PIPELINE, Review, Trial, Version

UNDER_REVIEW = ("registered", "refused", "waiting", "superseded")
CLOSED = ("rejected", "reverted")
CHANGES_NAMED = 3


def _named(number: int | None) -> str:
    return "none" if number is None else f"version {number}"


def _expect_champion(ledger: Ledger, expected: int | None, advice: str) -> None:
    if (champion := ledger.champion_number()) != expected:
        change = f"is now {_named(champion)}, not {_named(expected)}"
        raise ConflictError(f"the champion {ledger.kind} {change}. {advice}")


def _review_again(version: Version) -> str:
    return f"Compare them with {version.command('review')}"


def next_step(version: Version, champion: int | None) -> str:
    reviewed = version.review is not None and version.review.champion == champion
    if version.status in CLOSED or (version.status in UNDER_REVIEW and not reviewed):
        command = version.command("review --reopen" if version.status in CLOSED else "review")
        return f"To decide, review it again: in the console, or {command}"
    return f"See how it stands: in the console, or {version.command('show')}"


def expect_seen(ledger: Ledger, number: int, seen: int | None) -> None:
    """Refuses a decision that was made on another state than today's. None is no view at all."""
    version, events = ledger.version(number), ledger.bearing_on(number)
    if seen is None or seen == max((one.id for one in events), default=0):
        return
    since = [str(one) for one in events if one.id > seen][-CHANGES_NAMED:]
    raise StaleError(
        f"{version} is no longer as it was shown{': ' if since else ''}{'; then '.join(since)}. "
        f"Its status is {version.status}. {next_step(version, ledger.champion_number())}"
    )


def _end_trial(ledger: Ledger, version: Version | None) -> None:
    if version and version.trial and version.on_trial:
        ended = replace(version.trial, until=time.time())
        ledger.change({"number": version.number}, trial=asdict(ended))


def enter(ledger: Ledger, version: Version) -> Version:
    """Adds a new version. Entering the same one again changes nothing."""
    if taken := ledger.versions(number=version.number):
        if (taken[0].run_id, taken[0].checksum) != (version.run_id, version.checksum):
            raise ConflictError(
                f"MLflow offered the number of {version}, which the database already has. "
                "stores.registry and stores.database must belong to the same installation"
            )
        return taken[0]
    reverted = bool(ledger.versions(checksum=version.checksum, reverted=True))
    ledger.add(replace(version, reverted=reverted))
    why = f"run {version.run_id}"
    ledger.record("register", version.number, ledger.champion_number(), PIPELINE, why)
    return ledger.version(version.number)


def _supersede(ledger: Ledger, version: Version, by: str, why: str) -> None:
    _end_trial(ledger, version)
    ledger.change({"number": version.number}, status="superseded")
    ledger.record("supersede", version.number, ledger.champion_number(), by, why)


def _displaced_by(number: int) -> str:
    return f"version {number} is the challenger now"


def _ahead_of(ledger: Ledger, version: Version, displace: int | None) -> str | None:
    """Why a version that passed may not be the challenger, if there is a reason.

    Unless a person names the challenger, only a newer version's first review displaces it.
    """
    challenger, champion = ledger.with_status("waiting"), ledger.with_status("champion")
    if version.status == "waiting" or (challenger and challenger.number == displace):
        return None
    if version.status != "registered":
        return f"version {challenger.number} stays the challenger" if challenger else None
    for role, other in (("challenger", challenger), ("champion", champion)):
        if other and version.is_older_than(other):
            return f"the {role}, version {other.number}, is from a later run"
    return None


def _bring_back(ledger: Ledger, gone: Version, by: str) -> None:
    """A newer version that a person displaced waits again, once the older one is turned down."""
    for one in reversed(ledger.versions(status="superseded")):
        *_, last = (event for event in ledger.history(one.number) if event.action == "supersede")
        if last.why.startswith(_displaced_by(gone.number)) and gone.is_older_than(one):
            ledger.change({"number": one.number}, status="waiting")
            why = f"version {gone.number}, which had displaced it, was turned down"
            ledger.record("restore", one.number, ledger.champion_number(), by, why)
            return


def record_review(
    ledger: Ledger,
    number: int,
    review: Review,
    by: str,
    why: str,
    *,
    reopen: bool,
    displace: int | None,
) -> Version:
    """Stores a review. Unless it failed, or another is ahead, the version is the challenger."""
    version = ledger.version(number)
    _expect_champion(ledger, review.champion, _review_again(version))
    ledger.change({"number": number}, review=review.to_json())
    ledger.record("gate", number, review.champion, by, f"{review.outcome}: {review.reasons()}")
    if not (version.status in UNDER_REVIEW or (reopen and version.status in CLOSED)):
        return ledger.version(number)
    if review.outcome == "failed":
        _end_trial(ledger, version)
        ledger.change({"number": number}, status="refused")
        if version.status == "waiting":
            _bring_back(ledger, version, by)
    elif reason := _ahead_of(ledger, version, displace):
        _supersede(ledger, version, by, reason)
    else:
        if (challenger := ledger.with_status("waiting")) and challenger.number != number:
            _supersede(ledger, challenger, by, _displaced_by(number) + (why and f": {why}"))
        ledger.change({"number": number}, status="waiting")
    return ledger.version(number)


def needs_a_person(ledger: Ledger, version: Version) -> str | None:
    """Why a version may not be promoted automatically, if there is a reason."""
    if version.reverted:
        return "the same bundle was reverted before"
    if version.status != "waiting":
        return f"its status is {version.status}"
    if version.review and version.review.outcome != "passed":
        return version.review.reasons()
    # The first two lines are its registration and its first review.
    later = ledger.history(version.number)[2:]
    if dealt_with := [one for one in later if (one.action, one.by) != ("gate", PIPELINE)]:
        return str(dealt_with[-1])
    return None


def _objection(version: Version, champion: int | None) -> str | None:
    """What only force overrules."""
    if version.status == "retired":
        return None
    if version.review is None:
        return f"it has not been through the gates. {_review_again(version)}"
    if version.review.outcome == "failed":
        return f"the gates refused it ({version.review.reasons()})"
    if version.status == "rejected":
        return "it was rejected"
    if version.review.champion != champion:
        return (
            f"it was reviewed against {_named(version.review.champion)}, and the champion is "
            f"{_named(champion)}. {_review_again(version)}"
        )
    return None


def promote(
    ledger: Ledger,
    number: int,
    against: int | None,
    by: str,
    why: str,
    *,
    automatic: bool,
    force: bool,
) -> Version:
    """Makes a version the champion, if `against` still is."""
    version = ledger.version(number)
    if version.status == "champion":
        raise ConflictError(f"{version} is already the champion")
    _expect_champion(ledger, against, _review_again(version))
    if automatic and (reason := needs_a_person(ledger, version)):
        raise ConflictError(f"{version} needs a person's approval: {reason}")
    if objection := _objection(version, against):
        if automatic or not force:
            raise ConflictError(f"{version} cannot be promoted without --force: {objection}")
        why = f"{why} (forced)"
    _end_trial(ledger, ledger.with_status("waiting"))
    ledger.change({"status": "champion"}, status="retired")
    ledger.change({"number": number}, status="champion")
    ledger.record("promote", number, against, by, why)
    return ledger.version(number)


def reject(ledger: Ledger, number: int, by: str, why: str) -> Version:
    version = ledger.version(number)
    if version.status == "champion":
        advice = f"take it back with {version.command('revert')}"
        raise ConflictError(f"{version} is the champion; {advice}")
    if version.status not in UNDER_REVIEW:
        raise ConflictError(f"{version} is already {version.status}")
    _end_trial(ledger, version)
    ledger.change({"number": number}, status="rejected")
    ledger.record("reject", number, ledger.champion_number(), by, why)
    if version.status == "waiting":
        _bring_back(ledger, version, by)
    return ledger.version(number)


def set_trial(ledger: Ledger, number: int, trial: Trial | None, by: str, why: str) -> Version:
    """Starts, changes or, with None, ends a trial. What it has shown so far still counts."""
    version, champion = ledger.version(number), ledger.champion_number()
    if trial is None:
        if not version.on_trial:
            raise ConflictError(f"{version} is not on trial")
        _end_trial(ledger, version)
    elif version.status != "waiting":
        raise ConflictError(f"{version} is {version.status}: only the challenger can have a trial")
    elif objection := _objection(version, champion):
        raise ConflictError(f"{version} cannot have a trial: {objection}")
    else:
        ledger.change({"number": number}, trial=asdict(trial.after(version.trial)))
    what = f"it judges {trial}" if trial else "ended"
    ledger.record("trial", number, champion, by, f"{what}: {why}")
    return ledger.version(number)


def to_revert(ledger: Ledger) -> Version:
    if (champion := ledger.with_status("champion")) is None:
        raise ConflictError(
            f"there is no champion {ledger.kind} to revert: {ledger.built_in()} is in service"
        )
    return champion


def revert(ledger: Ledger, expected: int, restored: int, by: str, why: str) -> Version:
    """Puts a predecessor or the built-in back, if `expected` still serves."""
    _expect_champion(ledger, expected, "Nothing was reverted")
    champion = ledger.version(expected)
    _end_trial(ledger, ledger.with_status("waiting"))
    ledger.change({"checksum": champion.checksum}, reverted=True)
    ledger.change({"number": expected}, status="reverted")
    if restored != BUILT_IN:
        ledger.change({"number": restored}, status="champion")
    ledger.record("revert", expected, expected, by, why)
    return ledger.with_status("champion") or ledger.built_in()
