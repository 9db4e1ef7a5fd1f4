"""`rollwatch restore`: makes a home from an archive."""

import argparse
from pathlib import Path

from rollwatch.cli.output import print_json
from rollwatch.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("archive", type=Path, help="a file written by `rollwatch backup`")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.admin.backup import restore

    restored = restore(args.archive, settings.home)
    if args.json:
        print_json({"home": str(settings.home), **vars(restored)})
        return 0
    print(
        f"Restored {restored.files:,} files to {settings.home}. Check it with `rollwatch doctor`."
    )
    if restored.left_out:
        print(f"Not in the archive, since they were on servers: {', '.join(restored.left_out)}.")
    if elsewhere := [
        f"stores.{name}" for name in restored.stores if getattr(settings.stores, name)
    ]:
        print(f"Unset {', '.join(elsewhere)} to use the restored copies.")
    return 0
