"""The manual's examples run, and its links lead somewhere."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import kgfl_torch as kgfl
from kgfl_torch.cli import main

ROOT = Path(__file__).parents[1]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs/tutorial.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.filterwarnings("ignore")


def blocks(page, language="python"):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def commands(page):
    """The arguments of each kgfl command, also where a launcher starts it."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "")
    return [shlex.split(words) for words in re.findall(r"\bkgfl(?:_torch)? (.*)", lines)]


def headings(page):
    """As the anchors that GitHub gives them."""
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def run_python(page):
    names = {"__name__": "__main__"}
    exec(compile("\n".join(blocks(page)), page.name, "exec"), names)
    return names


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """Work in a folder that has a clone's example log."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def test_the_readme_takes_its_log_to_a_controller_both_ways(clone):
    names = run_python(README)
    assert [main(words) for words in commands(README)] == [0, 0]
    assert json.loads(Path("runs/first/metrics.json").read_text())["verdict"] == "No fault found"
    assert "controller_step" in Path("controller.h").read_text()
    x = names["data"].x
    for model in names["model"], kgfl.load("runs/first/model.safetensors"):
        np.testing.assert_allclose(model.zeta(x)[:, 0], -9.8 * np.sin(x[:, 0]) - 0.5 * x[:, 1], atol=0.05)
        np.testing.assert_allclose(model.eta(x), 2, rtol=0.01)


def test_the_example_log_is_what_its_script_writes(tmp_path):
    runpy.run_path(str(ROOT / "scripts/example_log.py"))["main"](tmp_path / "log.csv")
    written, kept = (
        np.loadtxt(p / "log.csv", delimiter=",", skiprows=1) for p in (tmp_path, ROOT / "examples")
    )
    np.testing.assert_allclose(kept, written, atol=1.5e-4)  # the last digit may round either way


def test_the_tutorial_ends_in_compiled_c(clone):
    names = run_python(TUTORIAL)
    assert names["model"].diagnosis.warnings == []
    assert names["model"].diagnosis.delay == pytest.approx(1, abs=0.1)
    assert names["x"][0] == pytest.approx(0.5, abs=0.01)
    if shutil.which("cc"):
        Path("main.c").write_text(blocks(TUTORIAL, "c")[0])
        subprocess.run(["cc", "-std=c99", "main.c", "arm.c", "-lm", "-o", "arm"], check=True)
        names["controller"].reset()
        assert subprocess.check_output(["./arm"], text=True) == f"{names['controller'](0.0)[0]:.3f} V\n"


@each([page for page in PAGES if blocks(page) and page not in (README, TUTORIAL)])
def test_python_blocks_run(page, clone):
    run_python(page)


@each([page for page in PAGES if commands(page)])
def test_commands_have_valid_options(page, clone):
    Path("rig.yaml").write_text("".join(blocks(page, "yaml")))
    single = [words for words in commands(page) if "-m" not in words]  # a sweep has no one config
    assert [words for words in single if main([*words, "--cfg", "job"])] == []


@each([page for page in PAGES if blocks(page, "sh")])
def test_shell_blocks_paste_into_zsh(page):
    """It refuses a pattern that matches no file, and by default takes no comments at its prompt."""
    unquoted = re.sub(r"'[^']*'|\"[^\"]*\"", "", "".join(blocks(page, "sh")))
    assert re.findall(r"\S*[][()*?#]\S*", unquoted) == []


@each(PAGES)
def test_links_resolve(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in headings(target)


def test_the_readme_lists_every_page():
    assert {page.name for page in PAGES[1:]} <= set(re.findall(r"docs/([\w-]+\.md)", README.read_text()))


def test_the_api_reference_has_every_public_name():
    written = runpy.run_path(str(ROOT / "scripts/api_reference.py"))["page"]()
    kept = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert re.findall("^## .*", kept, re.MULTILINE) == re.findall("^## .*", written, re.MULTILINE)
    assert "- `relative_degree`: " in written
