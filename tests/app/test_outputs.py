from html.parser import HTMLParser

import pytest

from drss_dl.formats.spreadsheet import as_text, from_text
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
