import json
import shutil

import pytest

from rollwatch.cli.main import main


def benchmarked(capsys, *words):
    assert main(["benchmark", "explanations", "--json", *map(str, words)]) == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    return {(row["subject"], row["ranking"], row["period"]): row for row in rows}


def test_the_injected_metric_comes_first_on_the_demo(trained_home, capsys):
    rows = benchmarked(
        capsys, "--data", trained_home.data, "--home", trained_home.home, "--model", "champion"
    )

    rollbacks = rows["rollbacks", "rollwatch", "all"]
    assert rollbacks["cases"] >= 10
    assert rollbacks["figures"]["first"] >= 0.9
    measured = rows["incidents", "rollwatch", "all"]["figures"]
    assert {"size", "instability", "discordance", "f1", "hit_rate", "milliseconds"} <= set(measured)


@pytest.mark.parametrize("name", ["smd", "asd"])
def test_the_hit_rate_on_real_incidents_beats_the_z_score(shared, name, tmp_path, capsys):
    rows = benchmarked(capsys, "--data", shared / "data" / name, "--home", tmp_path)

    ours, rival = (rows["incidents", ranking, "all"] for ranking in ("rollwatch", "z-score"))
    assert ours["figures"]["hit_rate"] >= max(0.8, rival["figures"]["hit_rate"] + 0.05)


def test_the_table_names_every_measure(tiny_demo, tmp_path, capsys):
    assert (
        main(["benchmark", "explanations", "--data", str(tiny_demo), "--home", str(tmp_path)]) == 0
    )

    header = capsys.readouterr().out.splitlines()[1]
    assert all(word in header for word in ("hit rate", "size", "instability", "discordance", "ms"))


def test_a_dataset_without_incidents_is_refused(tiny_demo, tmp_path, capsys):
    data = shutil.copytree(tiny_demo, tmp_path / "data")
    (data / "incidents.csv").unlink()

    assert main(["benchmark", "explanations", "--data", str(data), "--home", str(tmp_path)]) == 2
    assert "no incident to explain" in capsys.readouterr().err
