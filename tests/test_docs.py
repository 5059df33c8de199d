"""The manual's Python runs, and its links lead somewhere."""

import re
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language="python"):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(compile("\n".join(blocks(page)), page.name, "exec"), names)
    if page.name == "tutorial.md":
        assert names["model"].diagnosis.warnings == []
        assert names["model"].diagnosis.delay == pytest.approx(1, abs=0.1)
        assert names["x"][0] == pytest.approx(0.5, abs=0.01)
        if shutil.which("cc"):
            Path("main.c").write_text(blocks(page, "c")[0])
            subprocess.run(["cc", "-std=c99", "main.c", "arm.c", "-lm", "-o", "arm"], check=True)
            names["controller"].reset()
            assert subprocess.check_output(["./arm"], text=True) == f"{names['controller'](0.0)[0]:.3f} V\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert {page.name for page in PAGES[1:]} <= set(re.findall(r"docs/([\w-]+\.md)", PAGES[0].read_text()))


def test_the_api_reference_has_every_public_name():
    written = runpy.run_path(str(ROOT / "scripts/api_reference.py"))["page"]()
    kept = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert re.findall("^## .*", kept, re.MULTILINE) == re.findall("^## .*", written, re.MULTILINE)
    assert "- `relative_degree`: " in written
