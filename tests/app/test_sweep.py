import pytest

from drss_dl.runs.scoring import FOLDS_WITH_A_HEAD
from tests.app.runs import QUICK, read_csv, run, script, write_table
from tests.datasets import blobs


@pytest.mark.parametrize("launcher", ["basic", "joblib", "ray"])
@pytest.mark.thorough
def test_a_sweep_shares_one_backbone_pass_and_one_head(launcher, tmp_path, request):
    if launcher == "ray":
        request.getfixturevalue("local_ray")
    if launcher != "basic":
        pytest.importorskip(f"hydra_plugins.hydra_{launcher}_launcher")
    stale = tmp_path / "out" / "99"
    (stale / ".hydra").mkdir(parents=True)
    (stale / "summary.json").write_text("{}")
    settings = "cache_dir=cache", "output_dir=out", "rule=sphere", f"hydra/launcher={launcher}"
    result = script("train", tmp_path, *settings, "-m", "S=4,0.5", "lam=10,100", *QUICK)
    assert result.returncode == 0, result.stderr
    logs = "".join(path.read_text() for path in tmp_path.glob("out/*/train.log"))
    assert logs.count("Head: training") == 1 + FOLDS_WITH_A_HEAD  # for all four jobs together
    passes = [int(line.split()[3]) for line in logs.splitlines() if "Backbone: ran on" in line]
    assert sum(passes) == 357
    rows = read_csv(tmp_path / "out" / "sweep.csv")
    points = [(float(row["lam"]), float(row["S"])) for row in rows]
    assert points == [(10, 0.5), (10, 4), (100, 0.5), (100, 4)]
    assert float(rows[0]["screening_rate"]) > float(rows[1]["screening_rate"])
    for row, (lam, S) in zip(rows, points, strict=True):
        serial = run(tmp_path, "rule=sphere", f"S={S}", f"lam={lam}", f"output_dir={tmp_path}/one")
        assert float(row["screening_rate"]) == serial["screening_rate"]
        verdicts = (tmp_path / "out" / row["folder"], tmp_path / "one")
        spread, alone = ([r["removable"] for r in read_csv(f / "samples.csv")] for f in verdicts)
        assert spread == alone
    assert (tmp_path / "out" / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "screening_rate" in result.stdout


@pytest.mark.thorough
def test_ray_workers_in_another_folder_find_relative_paths(tmp_path, local_ray):
    write_table(tmp_path / "a.csv", blobs()[0], label=blobs()[1])
    settings = "dataset=table", "dataset.path=a.csv", "output_dir=out", "rule=sphere"
    (elsewhere := tmp_path / "elsewhere").mkdir()
    moved = f"+hydra.launcher.ray.init.runtime_env={{working_dir:'{elsewhere}'}}"
    result = script(
        "train", tmp_path, *settings, "hydra/launcher=ray", moved, "-m", "S=1,2", *QUICK[:2]
    )
    assert result.returncode == 0, result.stderr
    assert len(read_csv(tmp_path / "out" / "sweep.csv")) == 2
