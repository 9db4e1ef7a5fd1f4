"""Replays an exported recording as `rollwatch score` does, with the file that `init` wrote."""

import argparse
import json
import re
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks.releases.report import Call, cases
from rollwatch.decision.blame.past import JointReplay
from rollwatch.decision.judge import Judge
from rollwatch.settings import load_settings
from rollwatch.sources.files.reader import read_dataset

Case = dict[str, str]
RETURN = "return-to-stable"
"""After a harmful rolling update, the old version's pods start again. `backfill` finds that too."""


def replayed(folder: Path) -> list[tuple[Case, Call]]:
    """Each rollout's row of cases.csv, and what the built-in judge said of it."""
    known, calls = {case["deployment_id"]: case for case in cases(folder)}, []
    with tempfile.TemporaryDirectory() as home:
        settings = load_settings(folder / "rollwatch.toml", home)
        dataset = read_dataset(folder, settings)
        fleet = JointReplay(Judge(None, settings.decision), dataset, settings)
        for one in sorted(dataset.deployments, key=lambda one: (one.services, one.start)):
            said = fleet.rule_on(fleet.open(dataset, one), dataset, one).assessment
            case = known.get(one.id, {"deployment_id": one.id, "change": RETURN, "harmful": "0"})
            calls.append((case, Call(said.verdict, said.decided_step, said.reason)))
    return calls


def names(reason: str, target: str) -> bool:
    """As a whole name: `/orders/{id}` does not name `/orders`."""
    return bool(re.search(rf"(?<![\w/-]){re.escape(target)}(?![\w/-])", reason))


def result(case: Case, call: Call) -> str:
    """A harmful change to a whole service has nothing to name."""
    if call.verdict != "rollback":
        return call.verdict
    unnamed = int(case["harmful"]) and case["target"] and not names(call.reason, case["target"])
    return "stopped_unnamed" if unnamed else "stopped"


def is_right(case: Case, call: Call) -> bool:
    return result(case, call) == ("stopped" if int(case["harmful"]) else "healthy")


def summary(calls: list[tuple[Case, Call]]) -> dict:
    """The returns to a stable version are in no total."""
    totals, by_change = defaultdict(Counter), defaultdict(Counter)
    for case, call in calls:
        truth = "harmful" if int(case["harmful"]) else "harmless"
        by_change[f"{truth}: {case['change']}"][result(case, call)] += 1
        if case["change"] != RETURN:
            totals[truth][result(case, call)] += 1
    harmful, harmless = totals["harmful"], totals["harmless"]
    return {
        "harmful": harmful.total(),
        "harmful_stopped": harmful["stopped"] + harmful["stopped_unnamed"],
        "harmful_stopped_and_named": harmful["stopped"],
        "harmful_waiting": harmful["waiting"],
        "harmless": harmless.total(),
        "harmless_stopped": harmless["stopped"],
        "harmless_waiting": harmless["waiting"],
        "by_change": dict(sorted(by_change.items())),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="what `export` wrote")
    parser.add_argument("--wrong", action="store_true", help="first list each mistake")
    args = parser.parse_args()
    replays = replayed(args.folder)
    for case, call in replays:
        if args.wrong and not is_right(case, call):
            about = (f"{key}={case[key]}" for key in ("size", "weight", "target") if case.get(key))
            print(case["deployment_id"], case["change"], *about)
            print(f"  {result(case, call)}: {call.reason}")
    print(json.dumps(summary(replays), indent=2))
