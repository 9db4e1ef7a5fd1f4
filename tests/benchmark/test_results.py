from rollwatch.benchmark import results
from rollwatch.settings import Settings
from rollwatch.testing.fleet import toy_dataset

ADDED = "from rollwatch.models.methods.rule import RelativeRule\nclass Own(RelativeRule): ...\n"


def test_a_result_is_not_found_again_once_the_code_has_changed(
    tmp_path, monkeypatch, install_package
):
    info = install_package("own_model", ADDED, "[rollwatch.models]\nown = own_model:Own\n")
    kept, settings = (
        results.Results(tmp_path, toy_dataset()),
        Settings().changed(model={"name": "own"}),
    )
    paths = [kept.path("own", 1, settings), kept.path("own", 1, settings)]
    (info.parent / "own_model.py").write_text(ADDED + "# changed\n")
    paths.append(kept.path("own", 1, settings))
    changed = results.code_version() | {"source_sha256": "other"}
    monkeypatch.setattr(results, "code_version", lambda: changed)
    paths.append(kept.path("own", 1, settings))
    assert paths[0] == paths[1]
    assert len(set(paths)) == 3
