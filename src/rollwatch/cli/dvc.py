"""`rollwatch dvc`: writes a `dvc.yaml` from the graph, and runs its stages."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from rollwatch.cli.main import add_common_arguments, named
from rollwatch.cli.output import print_json, printable
from rollwatch.core.files import atomic_file
from rollwatch.errors import InputError
from rollwatch.settings import Settings
from rollwatch.settings.loading import settings_file, text_of
from rollwatch.steps.graph import STEPS, step_named

if TYPE_CHECKING:
    from rollwatch.steps.dvc_stages import Layout

HEADER = "# Written by `rollwatch dvc init`. Run that again in place of editing this file.\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for name, summary in {
        "init": "Write a dvc.yaml with a stage for each step",
        "stage": "Run one stage, as `dvc repro` does",
    }.items():
        action = actions.add_parser(name, help=summary, description=f"{summary}.")
        add = action.add_argument
        if name == "stage":
            add("name", choices=["settings", *(step.name for step in STEPS)], metavar="NAME")
        add("--data", type=named, default="data", metavar="DIR", help="the dataset")
        add("--outputs", type=named, default="outputs", metavar="DIR", help="for what stages make")
        if name == "init":
            add("--out", type=named, default="dvc.yaml", metavar="FILE", help="what to write")
        add_common_arguments(action)


def _check_places(layout: "Layout", out: Path) -> None:
    data, outputs = layout.data, layout.outputs
    if data.suffix == ".dvc" or data.parts[:1] == ("s3:",):
        raise InputError("--data: name a local folder. DVC finds the .dvc file that pins it")
    if outputs.resolve().is_relative_to(data.resolve()):
        raise InputError("--outputs: name a folder outside the dataset")
    if not layout.is_free:
        raise InputError(f"{outputs} holds other files, which DVC may delete. Change --outputs")
    if out.name != "dvc.yaml":
        raise InputError("--out: DVC reads only files that are named dvc.yaml")
    if out.exists() and not text_of(out).startswith(HEADER):
        raise InputError(f"{out} is your own. Choose another, such as --out rollwatch/dvc.yaml")


def _init(args: argparse.Namespace, settings: Settings) -> None:
    import yaml

    from rollwatch.steps.dvc_stages import Layout, stages

    layout, out = Layout(Path(args.data), Path(args.outputs)), Path(args.out)
    _check_places(layout, out)
    config, exists = settings_file(args.config)
    options = ["--config", str(config), *(["--home", str(args.home)] if args.home else [])]
    content = stages(layout, config, settings, options, os.path.relpath(".", out.parent))
    if not exists:
        config.write_text("# rollwatch's settings. `dvc repro` follows changes to them.\n")
    with atomic_file(out) as scratch:
        text = yaml.safe_dump({"stages": content}, sort_keys=False, width=1000)
        scratch.write_text(HEADER + text, encoding="utf-8")
    if args.json:
        print_json({"file": str(out), "stages": [*content]})
    else:
        print(printable(f"Wrote {out}, with {len(content)} stages. Next: dvc repro {out}"))


def _stage(args: argparse.Namespace, settings: Settings) -> None:
    from rollwatch.registry.kinds import check_candidates
    from rollwatch.steps.dvc_stages import SETTINGS, Layout, run_stage, write_params

    layout = Layout(Path(args.data), Path(args.outputs))
    if args.name == SETTINGS:
        check_candidates(settings)
        write_params(layout, settings)
        return
    result = run_stage(step_named(args.name), layout, settings)
    if args.json:
        print_json(result.to_json())
    else:
        print(printable(result.summary))


def run(args: argparse.Namespace, settings: Settings) -> int:
    (_init if args.action == "init" else _stage)(args, settings)
    return 0
