"""The table and the plot that end a sweep."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, read_write

from drss_dl._support.storage import atomic_path, read_json
from drss_dl.formats.spreadsheet import write_csv
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import FAILURE, PREVIOUS, SUMMARY, SWEEP_PLOT, SWEEP_TABLE, WORKSPACE
from drss_dl.runs.summary_text import quoted_for_hydra
from drss_dl.screening.certificate import SCOPE

COLUMNS = ("lam", "S", "screening_rate", "paper_rate", "n_removable", "n_train", "test_accuracy")
MERGED = "n_merged"  # a further column, where some job merged
ERRORS = ("mae", "r2")  # likewise, where some job was a regression


class Job(NamedTuple):
    folder: str
    overrides: dict[str, str]
    summary: dict[str, Any]


class SweepSummary(Callback):
    """Runs in the launching process and reads the jobs' files, so any launcher serves."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir).absolute()
        # A launcher's workers may have another current folder, and compose their configs anew.
        with read_write(config.hydra):
            config.hydra.overrides.hydra.append(f"hydra.sweep.dir={quoted_for_hydra(str(folder))}")
        paths = [*_job_files(folder, SUMMARY), *_job_files(folder, FAILURE)]
        self.earlier = {path: path.stat().st_mtime_ns for path in paths}

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if jobs := [_read_job(path, folder) for path in self._new(folder, SUMMARY)]:
            summarise(jobs, folder)
        if failed := self._new(folder, FAILURE):
            causes = [f"  {path.parent.name}: {path.read_text('utf-8').strip()}" for path in failed]
            raise SystemExit("\n".join([f"Error: {len(failed)} of the jobs failed.", *causes]))

    def _new(self, folder: Path, name: str) -> list[Path]:
        paths = _job_files(folder, name)
        return [p for p in paths if self.earlier.get(p.absolute()) != p.stat().st_mtime_ns]


def _job_files(sweep: Path, name: str) -> list[Path]:
    return [
        path
        for path in sorted(sweep.rglob(name))
        if path.is_file()
        and (path.parent / ".hydra").is_dir()
        and not {PREVIOUS, WORKSPACE} & set(path.relative_to(sweep).parts)
    ]


def summarise(jobs: list[Job], folder: Path) -> None:
    keys = dict.fromkeys(key for job in jobs for key in job.overrides if key not in COLUMNS)
    varied = [key for key in keys if len({job.overrides.get(key) for job in jobs}) > 1]

    def series(job: Job) -> tuple[Any, ...]:
        return *(job.overrides.get(key, "") for key in varied), job.summary["lam"]

    jobs = sorted(jobs, key=lambda job: (series(job), job.summary["S"]))
    columns = [*COLUMNS, *[MERGED] * any(job.summary.get("merge", False) for job in jobs)]
    columns += ERRORS * any("mae" in job.summary for job in jobs)
    header = [*varied, *columns, "folder"]
    rows = [[*series(job)[:-1], *map(job.summary.get, columns), job.folder] for job in jobs]
    lines: dict[str, list[Job]] = defaultdict(list)
    for job in jobs:
        pairs = zip([*varied, "λ"], series(job), strict=True)
        lines[", ".join(f"{key} = {_shown(value)}" for key, value in pairs)].append(job)
    run = RunFolder(folder)
    with run.publish("sweep", carry=run.own_files()) as stage:
        write_csv(stage / SWEEP_TABLE, header, rows)
        _plot(lines, stage / SWEEP_PLOT)
    table = [header, *([_shown(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    print("", *("  ".join(map(str.rjust, row, widths)) for row in table), sep="\n")
    print(f"\n{SCOPE}\nThe table and the plot: {folder.absolute()}/sweep.csv, sweep.png")


def _read_job(path: Path, sweep: Path) -> Job:
    overrides = OmegaConf.to_container(OmegaConf.load(path.parent / ".hydra" / "overrides.yaml"))
    pairs = (str(override).partition("=") for override in overrides or [])
    summary = read_json(path)
    return Job(
        str(path.parent.relative_to(sweep)), {key: value for key, _, value in pairs}, summary
    )


def _shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "-" if value is None else str(value)


def _plot(lines: dict[str, list[Job]], path: Path) -> None:
    from matplotlib.figure import Figure  # slow to import, and only sweeps need it

    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "S, the size of the shift", "ylabel": "removable"})
    for name, jobs in lines.items():
        sizes, ours, papers = ([job.summary[key] for job in jobs] for key in COLUMNS[1:4])
        (line,) = axes.plot(sizes, ours, "o-", label=name.replace("$", r"\$"))  # not mathematics
        axes.plot(sizes, papers, "x--", color=line.get_color())
        if any(job.summary.get("merge") for job in jobs):
            more = (job.summary[MERGED] / job.summary["n_train"] for job in jobs)
            both = [rate + share for rate, share in zip(ours, more, strict=True)]
            axes.plot(sizes, both, "s:", color=line.get_color(), label="and with the merged")
    axes.plot([], [], "x--", color="grey", label="the paper's rule")
    axes.set_ylim(-0.03, 1.03)
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    with atomic_path(path) as partial:
        figure.savefig(partial, format="png", dpi=130)
