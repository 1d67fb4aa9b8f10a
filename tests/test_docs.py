"""The examples, notebooks and links of the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from huggingface_hub.constants import HF_HOME
from nbclient import NotebookClient

from drss_dl import __version__
from tests import examples
from tests.datasets import ROOT, SHARED
from tools.reference import all_settings

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
EXAMPLES = {path: page for path in PAGES if (page := examples.Page.of(path)).has_examples}


def name(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize(
    "path",
    [pytest.param(p, marks=[pytest.mark.hub] * page.needs_hub) for p, page in EXAMPLES.items()],
    ids=name,
)
@pytest.mark.thorough
def test_a_pages_examples_run(path, tmp_path):
    own = {"XDG_CACHE_HOME": str(tmp_path), "HF_HOME": HF_HOME, "OMP_NUM_THREADS": "1"}
    environment = os.environ | own | {"PYTHONPATH": str(ROOT), "TORCH_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "tests.examples", path]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_no_example_is_of_a_kind_that_is_not_run():
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        page = examples.Page.of(path)
        assert {language for language, _ in page.blocks} <= {"python", "sh", "text"}, path
        for program, first, *_ in page.commands:  # the others are how CI installs and tests
            is_known = (program, first) == ("pip", "install") or first in targets
            assert program == "drss-dl" or is_known, path


def anchor_of(heading):
    """As GitHub forms it, without the punctuation."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{name(page)} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in map(anchor_of, headings), f"{name(page)} links to #{anchor}"


def test_each_setting_is_explained():
    settings = [setting for own in all_settings().values() for setting in own]
    assert {"lam", "archive", "shift.regions", "source"} <= {setting.key for setting in settings}
    assert [setting.key for setting in settings if not setting.meaning] == []


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.findall("## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"))[0] == __version__


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_keeps_its_outputs(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells)
    assert any(cell.outputs for cell in cells)


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[pytest.mark.hub] * (path.stem == "text")) for path in NOTEBOOKS],
    ids=name,
)
@pytest.mark.thorough
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("BANKING77_CSV", str(SHARED / "text" / "banking77_train.csv"))
    monkeypatch.delenv("ADULT_CSV", raising=False)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert list(tmp_path.rglob("kept.safetensors"))
