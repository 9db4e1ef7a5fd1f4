"""`rollwatch backtest`: what it would have done to past rollouts."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollwatch.cli.backfill import add_reading_arguments, print_cost
from rollwatch.cli.main import named
from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.errors import InputError
from rollwatch.settings import Settings, load_settings

if TYPE_CHECKING:
    from rollwatch.evaluation.backtest.summary import Backtest

CHANGES_SHOWN, ROLLBACKS_SHOWN = 20, 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, version = parser.add_argument, "ALIAS_OR_VERSION"
    add("--data", type=Path, metavar="DIR", help="a dataset (default: the lake, else the source)")
    add("--source", action="store_true", help="read the metrics source, though there is a lake")
    add("--from", dest="start", metavar="TIME", help="such as now-30d, the source's default")
    add("--to", dest="end", metavar="TIME", help="only rollouts that began before this")
    add("--service", action="append", type=named, help="only this service; may be repeated")
    add_reading_arguments(parser)
    add("--model", default="built-in", metavar=version, help="in place of the built-in judge")
    add("--against-model", metavar=version, help="compare with this version, or built-in")
    add("--against-config", type=Path, metavar="FILE", help="compare with these settings")
    add("--out", type=Path, metavar="DIR", help="for the report (default: backtest/ in the home)")


def _as_json(result: "Backtest") -> dict[str, Any]:
    from rollwatch.evaluation.backtest.report import release_rows

    rows = {"services": result.services, "releases": release_rows(result)}
    return {"judge": result.judge, "fleet": result.fleet, **rows}


def _print(result: "Backtest", other: "Backtest | None") -> None:
    from rollwatch.evaluation.backtest.report import (
        HEADER,
        ROLLBACK_HEADER,
        change_table,
        coverage_line,
        rollback_table,
        service_table,
    )
    from rollwatch.evaluation.backtest.summary import headline

    for one in filter(None, (result, other)):
        print("\n" * (one is other) + printable(headline(one)), "", sep="\n")
        print_table(HEADER, service_table(one))
    if other:
        changes = change_table(result, other)
        print(f"\nVerdicts that differ: {len(changes):,}")
        if changes:
            print_table(
                ("deployment", "known as", result.judge, other.judge), changes[:CHANGES_SHOWN]
            )
    if stopped := rollback_table(result):
        print("\nRollbacks, the newest first:")
        print_table(ROLLBACK_HEADER, stopped[:ROLLBACKS_SHOWN])
        if stopped[ROLLBACKS_SHOWN:]:
            print(f"The report has the other {len(stopped) - ROLLBACKS_SHOWN:,}.")
    print("\nAdvice:")
    for row in result.services:
        print(printable(f"  {row['service']}: {row['advice']}, since {row['why']}."))
        print(printable(f"    {coverage_line(row)}"))
        for line in filter(None, row["settings"].split("\n")):
            print(printable(f"    {line}"))


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.evaluation.backtest import stored
    from rollwatch.evaluation.backtest.report import REPORT, write_backtest
    from rollwatch.steps.past import Contestant, Past, backtests

    out = args.out or settings.home / "backtest"
    if out.exists() and not out.is_dir():
        raise InputError(f"--out: {out} is a file; name a folder")
    services = tuple(args.service or ())
    past = Past(args.data, args.source, args.start, args.end, services, args.fresh)
    if args.estimate:
        return print_cost(past.cost(settings), args.json)
    contestants = [Contestant(settings, args.model)]
    if args.against_model or args.against_config:
        file = args.against_config
        theirs = (
            settings.model_copy(update={"decision": load_settings(file).decision})
            if file
            else settings
        )
        contestants.append(Contestant(theirs, args.against_model or args.model, str(file or "")))
    (result, *others), notes = backtests(past, contestants)
    other = next(iter(others), None)
    write_backtest(out, result, other, notes)
    if args.out is None:
        stored.keep(settings, result, notes, is_partial=bool(services))
    if args.json:
        against = _as_json(other) if other else None
        print_json(
            {"report": str(out / REPORT), "notes": notes, **_as_json(result), "against": against}
        )
    else:
        _print(result, other)
        print("", *map(printable, notes), f"Report: {out / REPORT}", sep="\n")
        print("Next, judge live rollouts without stopping any: rollwatch serve")
    return 0
