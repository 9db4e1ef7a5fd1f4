"""What each benchmark must reach, and a table of what it did."""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

COMPARISONS = {">=": operator.ge, "<=": operator.le, "<": operator.lt}


class Target(NamedTuple):
    """`figure` is the benchmark's name, then the keys that lead to a number in its result."""

    what: str
    figure: str
    comparison: str
    bound: float


TARGETS = (
    Target("rollwatch --help, s", "start_up.help_seconds", "<", 0.5),
    Target("Feature step, times faster", "features.feature_step_times_faster", ">=", 30),
    Target("Nearest-neighbour step, times faster", "features.neighbour_times_faster", ">=", 100),
    Target("Whole step, times faster", "whole_step.times_faster", ">=", 50),
    Target("Opening, in plain steps", "whole_step.opening_in_straightforward_steps", "<=", 0.5),
    Target("VUS-PR, times faster", "vus_pr.times_faster", ">=", 20),
    Target("Default detector, times TranAD", "detector_speed.default.times_tranad", ">=", 5),
    Target("A first verdict, times 0.2.0's CPU", "first_verdict.serve.ratio", "<=", 0.5),
    Target("A step, times 0.2.0's CPU", "step_cost.step_ratio", "<=", 0.6),
    Target("The same, sent as arrays", "step_cost.array_ratio", "<=", 0.15),
    Target("An opening, times 0.2.0's CPU", "step_cost.opening_ratio", "<=", 0.3),
    Target("Step 10,000, times step 20", "step_cost.age_ratio", "<=", 1.5),
    Target("HTTP step under load, p99 in ms", "service_load.step_p99_ms", "<", 100),
    Target("HTTP opening under load, times refused", "service_load.refused_and_retried", "<", 1),
    Target("An open deployment, MB", "service_load.mb_per_open_deployment", "<=", 1.5),
    Target("Restart to ready, s", "service_load.restart_seconds", "<", 5),
    Target("Featurizing again, share of the first time", "retraining.share_of_first", "<", 0.15),
    Target("Ten times the data, times the time", "scaling.time_ratio", "<=", 11),
    Target("Ten times the data, GB", "scaling.multiplied.peak_gigabytes", "<", 8),
    Target("Unchanged canaries, share stopped", "unchanged_canaries.stopped", "<=", 0.005),
    Target("The same with routes and pods", "sliced_canaries.stopped", "<=", 0.005),
    Target("A step with 50 routes, times the CPU", "sliced_step.routes_ratio", "<=", 3),
    *(
        Target(f"500 rollouts on {store}, {what}", f"argo_load.{store}.{figure}", *bound)
        for store in ("sqlite", "postgresql")
        for what, figure, *bound in (
            ("fewer requests", "times_fewer_in_30_steps", ">=", 10),
            ("p99 in s", "verdict_p99_seconds", "<=", 5),
            ("/readyz in s", "readyz_longest_seconds", "<=", 1),
            ("wrong verdicts", "wrong_verdicts", "<", 1),
        )
    ),
    Target("Backtest of 100 releases, queries", "backtest_cost.queries", "<", 1000),
    Target("At the limits, services killed", "limits.killed", "<", 1),
    Target("At the limits, wrong answers", "limits.wrong_answers", "<", 1),
    Target("At the limits, GiB", "limits.peak_gibibytes", "<", 3),
    Target("At the limits, another's step, times usual", "limits.wait_ratio", "<=", 20),
    Target("Ingest after a year, times the CPU", "aging.52_weeks.cpu_ratio", "<=", 1.5),
    Target("Ingest after a year, times the writing", "aging.52_weeks.written_ratio", "<=", 1.5),
    Target("A folder of 40 weeks, times the CPU", "folder_aging.metrics_only.cpu_ratio", "<=", 1.3),
    Target("The same with releases", "folder_aging.with_releases.cpu_ratio", "<=", 1.3),
    Target("Stores after a month, times the data", "aging.month.ratio", "<=", 2),
    *(
        Target(f"Soak, {figure.replace('_', ' ')}", f"soak.{figure}", "<", 1)
        for figure in (
            "wrong_passes",
            "harmful_not_stopped",
            "wrong_rollbacks",
            "sound_not_passed",
            "writes_lost",
        )
    ),
    Target("Soak, longest recovery in s", "soak.longest_recovery_seconds", "<=", 10),
)


def report(results: Mapping[str, dict]) -> bool:
    """Prints the targets of the benchmarks that ran, and says whether all were met."""
    all_met = True
    for what, figure, comparison, bound in TARGETS:
        keys = figure.split(".")
        if keys[0] in results:
            measured = reduce(operator.getitem, keys, results)
            met = COMPARISONS[comparison](measured, bound)
            all_met &= met
            target = f"{comparison} {bound:g}"
            print(f"{what:<44}{measured:>9.4g}  {target:<8} {'met' if met else 'MISSED'}")
    return all_met
