"""`rollwatch doctor`: checks an installation, and exits with 1 if something needs fixing."""

import argparse

from rollwatch.cli.output import print_json, printable
from rollwatch.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--repair", action="store_true", help="make MLflow's aliases match the database"
    )


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.admin.doctor import examine

    findings = []
    for finding in examine(settings, args.repair):
        findings.append(finding)
        if not args.json:
            print(f"{finding.status:8}{finding.check:19}{printable(finding.message)}", flush=True)
    sound = all(finding.status != "problem" for finding in findings)
    if args.json:
        checks = [
            {key: getattr(one, key) for key in ("check", "status", "message")} for one in findings
        ]
        covered = {name: row for one in findings for name, row in (one.services or {}).items()}
        print_json({"ok": sound, "checks": checks, "coverage": covered})
    return 0 if sound else 1
