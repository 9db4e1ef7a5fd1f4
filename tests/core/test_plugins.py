"""The hash of a plug-in, and the commit or image of rollwatch itself."""

import subprocess
from importlib.metadata import PathDistribution

import pytest

import rollwatch
from rollwatch.core import version
from rollwatch.core.plugins import plugin_at

FILES = {
    "acme/judges/__init__.py": "",
    "acme/judges/model.py": "class Mine: ...",
    "acme/judges/weights.json": "[1]",
    "helpers.py": "SCALE = 1",
}


@pytest.fixture
def hashed(tmp_path_factory, monkeypatch):
    def install(changes={}, editable=False, release="1.0", target="Mine"):  # noqa: B006
        root, files = tmp_path_factory.mktemp("site"), FILES | changes
        listed = ["__editable___acme_finder.py", "acme.pth"] if editable else list(FILES)
        info = f"acme-{release}.dist-info"
        files = dict.fromkeys(listed, str(root)) | files
        files |= {
            f"{info}/METADATA": f"Name: acme\nVersion: {release}\n",
            f"{info}/RECORD": "".join(f"{name},,\n" for name in (*listed, f"{info}/METADATA")),
            f"{info}/top_level.txt": "acme\nhelpers\n",
            f"{info}/entry_points.txt": f"[rollwatch.models]\nmine = acme.judges.model:{target}\n",
        }
        for name, text in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text)
        with monkeypatch.context() as patch:
            patch.syspath_prepend(root)
            [point] = PathDistribution(root / info).entry_points
            return plugin_at("model", point).sha256

    return install


@pytest.mark.parametrize("editable", [False, True])
def test_a_hash_follows_the_code_and_not_how_it_is_installed(hashed, editable):
    beside = (
        "acme/judges/.model.py.swp",
        "acme/judges/__pycache__/x.pyc",
        "acme/other/__init__.py",
    )
    assert hashed(dict.fromkeys(beside, "x"), editable, release="1.1") == hashed()
    edits = [{name: "# edited"} for name in (*FILES, "acme/judges/new.py")]
    others = {hashed(one, editable) for one in edits} | {hashed({}, editable, target="Other")}
    assert len(others - {hashed()}) == len(edits) + 1


def test_the_build_is_a_checkouts_commit_or_what_an_image_states(tmp_path, monkeypatch):
    def git(*words):
        who = ("-c", "user.name=test", "-c", "user.email=test@example.com")
        return subprocess.check_output(["git", *who, *words], cwd=tmp_path, text=True).strip()

    (file := tmp_path / "src/rollwatch/__init__.py").parent.mkdir(parents=True)
    file.touch()
    for words in (
        ("init", "-q"),
        ("add", "."),
        ("commit", "-qm", "First"),
        ("tag", "-am", "v", "v"),
    ):
        git(*words)
    monkeypatch.setattr(rollwatch, "__file__", str(file))
    build = version.build.__wrapped__
    assert build() == {"commit": git("rev-parse", "HEAD")}
    file.write_text("# edited")
    assert build() == {"commit": f"{git('rev-parse', 'HEAD')}-dirty"}
    monkeypatch.setenv("ROLLWATCH_COMMIT", "abc")
    monkeypatch.setenv("ROLLWATCH_IMAGE", "rollwatch:7")
    assert build() == {"commit": "abc", "image": "rollwatch:7"}
