import os
from html.parser import HTMLParser
from pathlib import Path

import pytest

from drss_dl import load_certificate, load_kept_set
from drss_dl.app.spreadsheet import as_text, from_text
from tests.app.runs import read_csv, run, write_images

MARKUP, FORMULA = '"><script>alert(1)<script>', "=HYPERLINK(A1)"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_whole_and_names_stay_text(tmp_path):
    folder = write_images(tmp_path / "images", [MARKUP, FORMULA], name="<iframe>{}.png")
    run(tmp_path, *folder, "shift=group", "shift.only=['=HYPERLINK(A1)']", "S=0.1", "lam=1")
    page = Page(tmp_path / "out" / "report.html")
    assert not {"script", "iframe", "link"} & set(page.tags)
    for words in (MARKUP, FORMULA, "<iframe>", "last layer only", "the paper's rule"):
        assert words in page.text
    assert page.tags.count("svg") == 2
    assert len(page.sources) > 2
    assert all(source.startswith("data:image/png") for source in page.sources)
    rows = read_csv(tmp_path / "out" / "samples.csv")
    assert {row["label"] for row in rows} == {MARKUP, f"'{FORMULA}"}
    assert not any(row["id"].startswith("=") for row in rows)


@pytest.mark.parametrize("cell", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t1", " =1", "'=1", "-1+1"])
def test_a_formula_is_disarmed_and_can_be_read_back(cell):
    assert as_text(cell) == f"'{cell}"
    assert from_text(as_text(cell)) == cell
    assert as_text("-1") == "-1"


class Killed(BaseException):
    pass


def test_a_run_killed_at_any_write_leaves_nothing_that_misleads(tmp_path, monkeypatch):
    """Each run dies one write later than the last, with half of that file on disk."""
    folder = [*write_images(tmp_path / "images"), "rule=sphere", "S=0.05", "lam=1"]
    expected = run(tmp_path / "undisturbed", *folder)
    for fatal in range(1, 20):
        writes, place = [], tmp_path / str(fatal)

        def die(descriptor, writes=writes, fatal=fatal):
            writes.append(descriptor)
            if len(writes) == fatal:
                os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
                patch.setattr(Path, "unlink", lambda *_, **__: None)  # the dead do not tidy up
                raise Killed

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", die)
            try:
                run(place, *folder)
                break
            except Killed:
                pass
        assert not (place / "out" / "summary.json").exists()
        for name, load in [("certificate", load_certificate), ("kept", load_kept_set)]:
            if (path := place / "out" / f"{name}.safetensors").exists():
                load(path)
        assert run(place, *folder) == expected
        assert not list(place.rglob("*.partial"))
    assert fatal == 9  # two cache entries, six results, and then a run that lives
