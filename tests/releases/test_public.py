import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from benchmarks import contests, figures
from docs.generate_reference import FOLDER, PAGES, settings_of
from rollwatch.settings import Settings
from tests.releases.surface import recorded, surface

ROOT = Path(__file__).parents[2]
DOCS = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def test_nothing_public_has_disappeared_and_all_that_is_new_is_recorded():
    today = set(surface())
    assert sorted(recorded() - today) == []
    assert sorted(today - recorded()) == [], "run `make reference`"


def test_the_fields_of_request_bodies_are_among_the_public_names():
    assert "request PUT /v1/deployments/{id} body.history.values" in recorded()


@pytest.mark.parametrize("name", PAGES)
def test_the_reference_is_current(name):
    assert (FOLDER / name).read_text() == PAGES[name](), "run `make reference`"


def test_every_setting_is_described():
    assert [key for key, field in settings_of(Settings) if not field.description] == []


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings}


@pytest.mark.parametrize("page", DOCS, ids=lambda page: page.name)
def test_links_in_the_docs_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


def test_the_site_builds_with_no_broken_link(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    said = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert said.returncode == 0, said.stderr


def test_the_readmes_figures_are_those_of_the_methods_page_and_of_this_code():
    page = figures.PAGE.read_text()
    assert figures.headline(page) in figures.README.read_text()
    measured = figures.between_marks("mesh").search(page)[0]
    for name, calls in contests.mesh().untrained().items():
        assert " | ".join(figures.row(name, calls)) in measured, (
            "run `python -m benchmarks.figures`"
        )


@pytest.mark.parametrize(
    "module, heavy",
    [
        ("rollwatch.client", "torch numpy"),
        ("rollwatch.cli.main", "torch numpy pydantic"),
        ("rollwatch.service.app", "torch mlflow great_expectations"),
    ],
)
def test_importing_loads_nothing_heavy(module, heavy):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert set(loaded) & set(heavy.split()) == set()


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if name.startswith("rollwatch/")}
    files = (path for path in (ROOT / "src/rollwatch").rglob("*") if path.is_file())
    source = {path.relative_to(ROOT / "src").as_posix() for path in files}
    assert packed == {name for name in source if "__pycache__" not in name}
