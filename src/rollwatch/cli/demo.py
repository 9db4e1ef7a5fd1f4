"""`rollwatch demo`: a synthetic fleet, the whole pipeline, and two rollouts replayed."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollwatch.cli.output import print_json
from rollwatch.cli.run import print_run
from rollwatch.core.progress import log
from rollwatch.core.time import iso
from rollwatch.errors import ConflictError
from rollwatch.settings import Settings

if TYPE_CHECKING:
    from rollwatch.core.dataset import Dataset
    from rollwatch.core.records import Deployment
    from rollwatch.decision.blame.past import JointReplay

DATA = Path("data")
MARKER = ".demo-home"
BAR_WIDTH = 30
METRICS_SHOWN = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--serve", action="store_true", help="then serve it, with the console")
    parser.add_argument("--port", type=int, default=8000, help="the port for --serve")


def _own_settings(users: Settings) -> Settings:
    """Default settings and a home of its own: none of the user's stores or servers is touched."""
    home = users.home / "demo"
    if home.exists() and any(home.iterdir()) and not (home / MARKER).exists():
        raise ConflictError(f"{home} holds files that are not the demo's; choose another --home")
    home.mkdir(parents=True, exist_ok=True)
    (home / MARKER).touch()
    return users.model_validate({"home": home})


def _generated(home: Path) -> Path:
    from rollwatch.datasets.demo import fleet
    from rollwatch.datasets.demo.writer import write_demo

    try:
        write_demo(DATA, fleet.FULL)
    except (ConflictError, OSError):
        log.info("%s is not free, so the demo's data goes to %s", DATA.absolute(), home / DATA)
        write_demo(home / DATA, fleet.FULL)
        return home / DATA
    return DATA


def _replay(fleet: "JointReplay", dataset: "Dataset", deployment: "Deployment") -> dict[str, Any]:
    from rollwatch.explain.rollout import explain

    session = fleet.open(dataset, deployment)
    said = session.assessment
    steps = said.steps if said.decided_step is None else said.decided_step + 1
    faults = [
        {"type": one.type, "service": one.service, "start": iso(one.start), "metrics": one.metrics}
        for one in dataset.incidents
        if one.service in deployment.services and deployment.start <= one.start < deployment.end
    ]
    return {
        "deployment_id": deployment.id,
        "services": deployment.services,
        "verdict": said.verdict,
        "reason": said.reason,
        "threshold": said.threshold,
        "scores": {iso(session.time_of(step)): float(said.scores[step]) for step in range(steps)},
        **(explain(session, METRICS_SHOWN).to_json() if said.verdict == "rollback" else {}),
        "generated_faults": faults,
    }


def _print_replay(replay: dict[str, Any]) -> None:
    rolled_back = replay["verdict"] == "rollback"
    ending = "ROLLED BACK" if rolled_back else "KEPT"
    print(f"\n{ending}: {replay['deployment_id']} of {' and '.join(replay['services'])}")
    edge = min(round(replay["threshold"] * BAR_WIDTH), BAR_WIDTH - 1)
    for time, score in replay["scores"].items():
        bar = ("#" * round(score * BAR_WIDTH)).ljust(BAR_WIDTH, ".")
        print(f"  {time[11:16]}  {bar[:edge]}|{bar[edge:]}  {score:.3f}")
    print(f"  Verdict: {replay['verdict']}. {replay['reason']}")
    if rolled_back:
        print("  Metrics at fault:")
        for evidence in replay["evidence"]:
            print(f"    {evidence['share']:4.0%}  {evidence['text']}")
    for fault in replay["generated_faults"]:
        kind, start = fault["type"].replace("_", " "), fault["start"][11:16]
        print(f"  The generator had put in a fault ({kind}) at {start}; the model was not told.")


def _two_rollouts(settings: Settings) -> list[dict[str, Any]]:
    """The latest held-out rollout that was rightly kept, and the latest rightly rolled back."""
    from rollwatch.decision.blame.past import JointReplay
    from rollwatch.decision.judge import Judge
    from rollwatch.evaluation.results import Evaluation
    from rollwatch.lake.snapshots import open_snapshot
    from rollwatch.registry.records import EVALUATION
    from rollwatch.registry.registry import Registry
    from rollwatch.registry.review import earlier_fits

    with Registry(settings) as registry:
        champion = registry.find("champion")
        # The champion itself has learned from the test split too.
        bundle = earlier_fits(registry, champion).get("test") or registry.model(champion)
        judge = Judge(bundle, settings.decision)
        cases = Evaluation.model_validate(registry.document(champion, EVALUATION)).cases
    dataset = open_snapshot(str(champion.data_version), settings)
    deployments = {one.id: one for one in dataset.deployments}
    latest = {(one.kind, one.verdict): one.id for one in sorted(cases, key=lambda one: one.start)}
    right = (("healthy", "healthy"), ("faulty", "rollback"))
    fleet = JointReplay(judge, dataset, settings)
    return [_replay(fleet, dataset, deployments[latest[kind]]) for kind in right if kind in latest]


def _is_trained(settings: Settings) -> bool:
    from rollwatch.core.version import code_version
    from rollwatch.registry.registry import Registry

    with Registry(settings) as registry:
        return any(
            version.review and version.lineage.get("code") == code_version()
            for version in registry.versions("detector")
        )


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.steps.runner import run_pipeline

    settings = _own_settings(settings)
    data = _generated(settings.home)
    if _is_trained(settings):
        log.info("The demo is trained already; delete %s to start afresh", settings.home)
    else:
        finished = run_pipeline(settings, data, auto_promote=True)
        if not args.json:
            print_run(finished)
    replays = _two_rollouts(settings)
    if args.json:
        print_json({"home": str(settings.home), "data": str(data.absolute()), "rollouts": replays})
    else:
        print("\nTwo synthetic rollouts that it had not seen, scored step by step:")
        for replay in replays:
            _print_replay(replay)
        if not args.serve:
            print("\nNext, browse the results in the web console: rollwatch demo --serve")
    if args.serve:
        from rollwatch.service.server import serve

        print(end="", flush=True)
        serve(settings, "127.0.0.1", args.port)
    return 0
