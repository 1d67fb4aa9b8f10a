import pytest
from sklearn.datasets import dump_svmlight_file

from drss_dl import InputError
from drss_dl.app.reproduce import reproduce
from drss_dl.formats.tables import libsvm_sets
from drss_dl.formats.tables.reader import read_table
from tests.app.runs import config, read_csv
from tests.datasets import SHARED, blobs


def run(folder, *overrides):
    return reproduce(config(folder, "rule=sphere", "changes=[0.02]", *overrides, name="reproduce"))


def test_it_downloads_once_and_writes_a_table_and_figures(tmp_path, monkeypatch):
    dump_svmlight_file(*blobs(), str(tmp_path / "sonar_scale"))
    monkeypatch.setattr(libsvm_sets, "URL", f"{tmp_path.as_uri()}/")
    with pytest.raises(InputError, match="does not match its checksum"):
        run(tmp_path, "sets=[sonar_scale]")
    own = libsvm_sets.checksum(read_table(tmp_path / "sonar_scale"))
    monkeypatch.setitem(libsvm_sets.CHECKSUMS, "sonar_scale", own)
    rates = run(tmp_path, "sets=[sonar_scale]")
    assert len(read_csv(tmp_path / "out" / "rates.csv")) == len(rates) == 2 * 7 * 2
    assert any(rate.rate > rate.paper_rate > 0 for rate in rates)
    figures = {path.name for path in (tmp_path / "out").glob("*.png")}
    assert figures == {"samples_sonar_scale.png", "features_sonar_scale.png"}
    (tmp_path / "sonar_scale").unlink()
    assert run(tmp_path, "sets=[sonar_scale]") == rates
    with pytest.raises(InputError, match=r"Could not download heart.*set libsvm to a folder"):
        run(tmp_path, "sets=[heart]")


@pytest.mark.shared
def test_the_papers_quoted_points_on_sonar(tmp_path):
    rates = run(tmp_path, "sets=[sonar_scale]", f"libsvm={SHARED}/libsvm")
    (point,) = (r for r in rates if (r.screened, round(r.lam, 1), r.a) == ("samples", 65.8, 0.98))
    assert point.paper_rate == pytest.approx(3 / 208)
