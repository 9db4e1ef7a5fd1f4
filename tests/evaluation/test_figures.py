import json
from html.parser import HTMLParser

import pytest

from rollwatch.evaluation.compare import compare, with_champion
from rollwatch.evaluation.figures import Outcomes, by_service, counts_of
from rollwatch.evaluation.report import write_report
from rollwatch.evaluation.results import Case, Evaluation
from rollwatch.numerics.reliability import Bin
from rollwatch.settings import Settings

SETTINGS = Settings().changed(evaluation={"bootstrap_rounds": 200})


def cases(*rows, service="cart"):
    return [
        Case(
            id=f"{service}-{number}",
            services=(service,),
            start=number,
            kind=kind,
            score=score,
            verdict="rollback" if score >= 0.5 else "healthy",
            delay=delay[0] if delay else None,
            per_week={"healthy": 2, "unlabelled": 90}.get(kind, 0),
        )
        for number, (kind, score, *delay) in enumerate(rows)
    ]


def evaluation(found, **fields):
    return Evaluation(
        model="default",
        split="test",
        threshold=0.5,
        cases=found,
        figures=Outcomes(found).with_intervals(SETTINGS),
        services=by_service(found),
        reliability=[Bin(0.5, 0.5, len(found))],
        **counts_of(found),
        **fields,
    )


MIXED = [
    *[("faulty", 0.9, 1), ("faulty", 0.7, 4), ("faulty", 0.3)],
    *[("healthy", 0.8), ("healthy", 0.2), ("healthy", 0.1), ("healthy", 0.1)],
    *[("unlabelled", 0.6), ("injected", 0.95, 2), ("injected", 0.4)],
]


def test_figures_worked_by_hand():
    assert Outcomes(cases(*MIXED)).figures() == pytest.approx(
        {
            "auprc": (1 + 2 / 3 + 3 / 4) / 3,
            "precision": 2 / 3,
            "recall": 2 / 3,
            "f1": 2 / 3,
            "false_rollback_rate": 1 / 4,
            "false_rollbacks_per_week": 2,
            "steps_to_detection": 2.5,
            "alarm_rate": 2 / 5,
            "alarms_per_week": 92,
            "injected_recall": 1 / 2,
            "injected_auprc": (1 + 2 / 4) / 2,
            "injected_steps_to_detection": 2,
        }
    )


def test_what_cannot_be_measured_is_absent():
    assert Outcomes([]).with_intervals(SETTINGS) == {}
    assert set(Outcomes(cases(("unlabelled", 0.1), ("faulty", 0.2))).figures()) == {
        "alarm_rate",
        "alarms_per_week",
        "recall",
    }


def test_no_false_rollback_in_thirty_does_not_prove_that_there_are_none():
    figures = evaluation(cases(*[("healthy", 0.1)] * 30, *[("faulty", 0.9)] * 10)).figures
    assert figures["false_rollback_rate"].high == pytest.approx(0.1157, abs=1e-4)
    assert figures["false_rollbacks_per_week"].high == pytest.approx(0.1157 * 60, abs=1e-2)
    assert figures["recall"].low == pytest.approx(0.6915, abs=1e-4)


def test_three_right_of_three_is_not_sure_of_any_figure():
    figures = evaluation(cases(*[("healthy", 0.1)] * 30, *[("faulty", 0.9)] * 3)).figures
    for name in ("precision", "recall", "f1", "auprc"):
        assert (figures[name].value, figures[name].high) == (1, 1)
        assert figures[name].low == pytest.approx(0.2924, abs=1e-4)


def test_an_evaluation_survives_strict_json():
    found = evaluation(cases(*MIXED))
    text = json.dumps(found.model_dump(mode="json"), allow_nan=False)
    assert Evaluation.model_validate(json.loads(text)) == found


def test_a_comparison_is_paired_and_uses_only_shared_cases():
    kinds = ["faulty", "healthy"] * 20
    good = evaluation(cases(*((kind, 0.9 if kind == "faulty" else 0.1) for kind in kinds)))
    poor = evaluation(cases(*((kind, n * 7 % 10 / 10) for n, kind in enumerate(kinds)))[10:])
    comparison = compare(with_champion(poor.cases, good.cases), SETTINGS)
    assert (comparison.faulty, comparison.healthy) == (15, 15)
    assert comparison.champion["auprc"] == pytest.approx(1)
    assert comparison.differences["auprc"].high < 0
    same = compare(with_champion(poor.cases, poor.cases), SETTINGS).differences["auprc"]
    assert same.low == same.high == 0 < poor.figures["auprc"].high - poor.figures["auprc"].low


def test_windows_and_injected_changes_are_in_no_rate_on_rollouts():
    others = [("window", 0.9)] * 3 + [("window", 0.1), ("launch", 0.9), ("suspect", 0.9)]
    alone, mixed = (Outcomes(cases(*rows)).figures() for rows in (MIXED, MIXED + others))
    real = [name for name in alone if not name.startswith("injected")]
    assert [mixed[name] for name in real] == [alone[name] for name in real]
    assert (mixed["window_alarm_rate"], mixed["launch_alarm_rate"]) == (0.75, 1)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_report_loads_nothing_keeps_text_as_text_and_sets_injected_faults_apart(tmp_path):
    name = "<script>alert('$\\frac$')</script>"
    found = evaluation(cases(*MIXED, service=name), provisional=True)
    write_report(
        tmp_path / "report.html",
        found,
        SETTINGS,
        compare(with_champion(found.cases, found.cases), SETTINGS),
    )
    page = Page(tmp_path / "report.html")
    assert name in page.text
    assert "script" not in page.tags
    assert len(page.addresses) == 7
    assert all(address.startswith("data:image/svg+xml") for address in page.addresses)
    labelled, rest = page.text.split("On labelled deployments")[1].split("On injected faults")
    assert "injected" not in labelled
    assert "rests on 2 synthetic faults" in rest
    assert "1 of 4" in labelled
    assert "Provisional" in page.text
    assert "Against the champion" in rest


def test_a_report_opens_with_the_verdicts_that_training_changed_and_links_to_each(tmp_path):
    found = [one.model_copy(update={"built_in": "healthy"}) for one in cases(*MIXED, service="a&b")]
    settings = SETTINGS.changed(service={"public_url": "https://rollwatch.example.com"})
    write_report(tmp_path / "report.html", evaluation(found[3:], earlier=found[:3]), settings)
    page = Page(tmp_path / "report.html")
    assert (
        page.text.split("What training added")[1]
        .strip()
        .startswith(
            "Training changed 4 of the built-in judge's 8 verdicts on held-out rollouts: "
            "2 rightly, "
            "1 wrongly, 1 with no label or outcome to tell."
        )
    )
    assert page.addresses[:4] == [
        f"https://rollwatch.example.com/console/deployment?id=a%26b-{one}" for one in (3, 7, 1, 0)
    ]


@pytest.mark.parametrize(
    ("rows", "words"),
    [([], "nothing was measured"), ([("faulty", 0.0)], "1 faulty and 0 healthy")],
)
def test_a_report_on_next_to_nothing(tmp_path, rows, words):
    write_report(tmp_path / "report.html", evaluation(cases(*rows)), SETTINGS)
    assert words in Page(tmp_path / "report.html").text
