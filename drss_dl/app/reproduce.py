"""The `reproduce` command: the experiments of Hanada et al. (2024)."""

import warnings
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from omegaconf import DictConfig, ListConfig
from tqdm.auto import tqdm

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import check_number, choose_device, working_device
from drss_dl._support.storage import as_path, atomic_path
from drss_dl.app.hydra_job import plain, run_job
from drss_dl.app.train import settings_of
from drss_dl.formats.spreadsheet import write_csv
from drss_dl.formats.tables.libsvm_sets import libsvm_set
from drss_dl.formats.tables.reader import read_table
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import RATES
from drss_dl.runs.publishing import Destination, identify
from drss_dl.runs.settings import Settings, cache_folder, files_named
from drss_dl.runs.training import prepare
from drss_dl.screening.certificate import Verdicts
from drss_dl.screening.features import screen_features
from drss_dl.screening.samples import Screener
from drss_dl.shifts import L2Ball
from drss_dl.svm.fit import lambda_max

CIFAR = "cifar10"
EXPERIMENTS = [
    *(("samples", name) for name in ("australian", "breast-cancer", "heart", "ionosphere_scale")),
    *(("samples", name) for name in ("sonar_scale", "splice_scale", "svmguide1", CIFAR)),
    *(("features", name) for name in ("madelon", "sonar_scale", "splice_scale")),
]
STEPS = np.arange(7)  # of each λ grid


class Rate(NamedTuple):
    screened: str
    data: str
    lam: float
    a: float  # the factor on the positive weights whose size sets S
    S: float
    paper_rate: float
    rate: float


def reproduce(cfg: DictConfig) -> list[Rate]:
    settings, folder = settings_of(plain(cfg)), RunFolder(cfg.output_dir)
    inputs = [*settings.inputs, *files_named(cfg.embeddings)]
    if not isinstance(cfg.changes, ListConfig) or not cfg.changes:
        raise InputError(f"changes must be a list such as [0,0.05,0.1], not {cfg.changes!r}.")
    changes = sorted({check_number(change, "Each of changes") for change in cfg.changes})
    known = list(dict.fromkeys(name for _, name in EXPERIMENTS))
    wanted = [cfg.sets] if isinstance(cfg.sets, str) else cfg.sets or known
    for name in set(wanted) - set(known):
        raise unknown_name("set", name, known)
    folder.check([RATES], inputs)
    # CIFAR comes last, since a missing file should not wait for the backbone.
    data = {name: _load(name, cfg, settings) for name in sorted(wanted, key=CIFAR.__eq__)}
    chosen = [(screened, name) for screened, name in EXPERIMENTS if name in data]
    rates: list[Rate] = []
    for screened, name in tqdm(chosen, desc="Experiments", disable=None if cfg.progress else True):
        rates += sorted(_experiment(screened, name, *data[name], changes, cfg))
    with Destination(folder, identify(rates), inputs).stage() as stage:
        write_csv(stage / RATES, Rate._fields, rates)
        for (screened, name), group in groupby(rates, key=lambda rate: rate[:2]):
            _plot(list(group), f"{name}: {screened}", stage / f"{screened}_{name}.png")
    print(f"Wrote {RATES} and {len(chosen)} figures to {folder.path}")
    return rates


def _load(name: str, cfg: DictConfig, settings: Settings) -> tuple[Any, Any]:
    if name != CIFAR:
        table = libsvm_set(
            name, cfg.libsvm and as_path(cfg.libsvm), cache_folder(cfg.cache_dir) / "libsvm"
        )
    elif cfg.embeddings is not None:
        table = read_table(as_path(cfg.embeddings))
    else:
        reading, embeddings = prepare(settings)
        data = reading.data
        return embeddings[data.split.train], data.labels[data.split.train]
    return table.X, table.labels


def _experiment(
    screened: str, name: str, values: Any, y: np.ndarray, changes: list[float], cfg: DictConfig
) -> Iterator[Rate]:
    X = torch.as_tensor(values, device=working_device(choose_device(cfg.device)))
    positives = int((y == np.unique(y)[-1]).sum())
    if screened == "samples":
        grid = (1000 if name == CIFAR else len(y)) * 10 ** (-STEPS / 2)
    else:
        grid = lambda_max(X, y) * 10 ** (-STEPS / 3)
    for lam in grid.tolist():
        screener = Screener(X, y, lam) if screened == "samples" else None
        for change in changes:
            shift = L2Ball(positives**0.5 * change)
            found: Verdicts
            if screener:
                found = screener.certify(shift, cfg.rule, effort=cfg.effort)
            else:
                with warnings.catch_warnings():  # the paper's larger radii let weights reach zero
                    warnings.filterwarnings("ignore", "No feature that varies")
                    found = screen_features(X, y, lam, shift, rule=cfg.rule)
            for a in {1 - change, 1 + change}:
                yield Rate(screened, name, lam, a, shift.radius, found.paper_rate, found.rate)


def _plot(rates: list[Rate], title: str, path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, subplot_kw={"xlabel": "a"})
    for step, (lam, group) in enumerate(groupby(reversed(rates), key=lambda rate: rate.lam)):
        a, paper, ours = zip(*((rate.a, rate.paper_rate, rate.rate) for rate in group), strict=True)
        colour = colormaps["viridis"](step / len(STEPS))
        left.plot(a, paper, ".-", color=colour, label=f"λ = {lam:.3g}")
        right.plot(a, ours, ".-", color=colour)
    left.set(title="the paper's rule", ylabel="screening rate", ylim=(-0.03, 1.03))
    right.set(title="drss-dl")
    for axes in (left, right):
        axes.grid(alpha=0.3)
        axes.locator_params(axis="x", nbins=5)
    figure.suptitle(title)
    figure.legend(loc="outside right center")
    with atomic_path(path) as partial:
        figure.savefig(partial, format="png", dpi=110)


def main() -> None:
    run_job("reproduce", reproduce)
