"""`rollwatch score`: replays a folder's deployments, and writes their verdicts."""

import argparse
from collections import Counter
from pathlib import Path

from rollwatch.cli.output import print_json
from rollwatch.core.files import write_csv
from rollwatch.core.slices import spaced_list
from rollwatch.core.time import iso
from rollwatch.errors import InputError
from rollwatch.settings import Settings

HEADER = ("deployment_id", "score", "verdict", "decided_at", "top_metrics")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="the dataset")
    add("--split", choices=("train", "validation", "test"), help="score only this split")
    add(
        "--model",
        metavar="ALIAS_OR_VERSION",
        help="or built-in (default: the champion if there is one)",
    )
    add("--out", type=Path, required=True, metavar="FILE", help="the CSV file to write")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.steps.past import Contestant, score

    if args.out.is_dir():
        raise InputError(f"--out: {args.out} is a folder; name a file")
    scored, version, threshold = score(args.data, args.split, Contestant(settings, args.model))
    rows = (
        (
            one.deployment_id,
            one.score,
            one.verdict,
            "" if one.decided_at is None else iso(one.decided_at),
            spaced_list(one.explanation.top_metrics),
        )
        for one in scored
    )
    write_csv(args.out, HEADER, rows)
    counts = Counter(one.verdict for one in scored)
    verdicts = {name: counts[name] for name in ("healthy", "rollback", "waiting")}
    if args.json:
        about = {"model_version": version.number if version else None, "threshold": threshold}
        print_json({"out": str(args.out), **about, "deployments": len(scored), **verdicts})
    else:
        said = ", ".join(f"{count:,} {name}" for name, count in verdicts.items())
        judge = version or "the built-in judge"
        print(f"Scored {len(scored):,} deployments with {judge}: {said}. Wrote {args.out}")
    return 0
