"""`rollwatch models reproduce` and `export`: a version's record, put to use."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollwatch.cli import installation
from rollwatch.cli.main import add_common_arguments, named
from rollwatch.cli.output import print_json, printable
from rollwatch.errors import InputError
from rollwatch.registry.kinds import KINDS
from rollwatch.settings import Settings

if TYPE_CHECKING:
    from rollwatch.steps.reproduce import Reproduction

ACTIONS = {
    "reproduce": "Train a version again from its record, and say whether the bundle is identical",
    "export": "Write a version, its record and the decisions on it to one file, for an audit",
}
DIFFERS, LINES_SHOWN = 1, 12


def add_actions(actions: Any) -> None:
    for name, summary in ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=f"{summary}.")
        action.set_defaults(url=None)
        add = action.add_argument
        add("version", nargs="?", type=named, help="a number or alias; else champion")
        add("--kind", choices=KINDS, help="by default, model")
        if name == "export":
            add("--out", type=Path, required=True, metavar="FILE", help="a new .zip")
            add("--with-data", action="store_true", help="add the data that it was trained on")
        else:
            add("--from", dest="file", type=Path, metavar="FILE", help="an export of the version")
            add("--device", choices=("auto", "cpu", "cuda"), help="in place of the recorded one")
            add("--out", type=Path, metavar="DIR", help="keep the new bundle and its report here")
        add_common_arguments(action)


def _print_lines(title: str, lines: list[str]) -> None:
    if lines:
        more = [f"and {len(lines) - LINES_SHOWN:,} more"] * (len(lines) > LINES_SHOWN)
        print(f"\n{title}:", *map(printable, lines[:LINES_SHOWN] + more), sep="\n  ")


def _print(found: "Reproduction") -> None:
    name = f"{found.kind} version {found.version}"
    if found.identical:
        print(f"Identical: {name} was trained again, to the same checksum {found.checksum[:16]}.")
    else:
        print(f"Not identical: {name} was trained again, and its bundle came out otherwise.")
    _print_lines("In the bundle", found.differences)
    _print_lines("On held-out data", found.figures)
    _print_lines("Not as in the record", found.circumstances)
    if not (found.identical or found.figures):
        print("\nIts figures on held-out data are the same.")
    if not (found.identical or found.circumstances):
        print(
            "\nAll that the record names is as it was. Another processor or a GPU can round "
            "otherwise, and a plug-in may draw numbers without the seed."
        )


def _report(found: "Reproduction", args: argparse.Namespace) -> int:
    print_json(asdict(found)) if args.json else _print(found)
    return 0 if found.identical else DIFFERS


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.registry.export import export
    from rollwatch.registry.registry import Registry
    from rollwatch.steps.reproduce import Repeat

    if vars(args).get("file"):
        if args.version or args.kind:
            raise InputError("an export holds one version, so name no other beside --from")
        return _report(Repeat(settings, args.device, args.out).of_export(args.file), args)
    installation.refuse_service(args, f"models {args.action}")
    with installation.database(settings) as database:
        registry = Registry(settings, database)
        version = registry.find(args.version or "champion", args.kind or "model")
        if args.action == "reproduce":
            repeat = Repeat(settings, args.device, args.out)
            return _report(repeat.of_version(registry, version), args)
        files = export(registry, version, args.out, args.with_data)
    if args.json:
        about = {"kind": version.kind, "version": version.number}
        print_json({"out": str(args.out), **about, "files": files})
    else:
        data = "with its data" if args.with_data else "without its data, which --with-data adds"
        print(printable(f"Wrote {args.out}: {version} in {len(files):,} files, {data}."))
    return 0
