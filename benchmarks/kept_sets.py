"""What a kept set is worth: for refits, as a training set, and for estimating factors."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.common import Setting, load_set, print_table
from drss_dl import Box, L2Ball, fit_svm, keep, refit, screen_samples
from drss_dl.svm.fit import LastLayer

SEEDS = range(5)


def run(setting: Setting) -> None:
    print_table(
        ("refit", "checked", "kept set", "random", "support vectors, filled at random"),
        _errors(setting),
    )
    print_table(
        ("a new head, trained on", "samples", "least accuracy", "greatest"), _heads(setting)
    )
    print_table(
        ("classes", "unlabelled samples", "mean error", "intervals that hold the truth"),
        _factors(setting),
    )


def _errors(setting: Setting) -> Iterator[list[object]]:
    """The greatest relative distance from the full model, over the seeds."""
    every, labels = load_set("cifar", setting.data)
    found: dict[str, list[list[float]]] = {}
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        order = random.permutation(6000)
        X, y, ones = every[order], labels[order], np.ones(3000)
        certificate = screen_samples(X[:3000], y[:3000], 10, Box(0.9, 1.1), progress=False)
        kept = keep(certificate, X[:3000], y[:3000], share=0.2)
        support = (certificate.margins.numpy() > 1 + 1e-6).argsort(kind="stable")[: len(kept)]
        subsets = np.zeros((2, 3000))
        subsets[0, : len(kept)], subsets[1, support] = 3000 / len(kept), 1
        for name, lam, weights, more in [
            ("the other half added", 10, ones, 3000),
            ("λ = 1", 1, ones, 0),
            ("λ = 30", 30, ones, 0),
            ("bootstrap weights", 10, random.multinomial(3000, ones / 3000) * 1.0, 0),
        ]:
            each = np.hstack([weights * np.vstack([ones, subsets]), np.ones((3, more))])
            full, *others = _beta(fit_svm(X[: 3000 + more], y[: 3000 + more], lam, each, tol=1e-11))
            new = (X[3000:], y[3000:]) if more else None
            model = refit(kept, weights, new=new, lam=lam, strict=False)
            errors = [float((beta - full).norm() / full.norm()) for beta in (_beta(model), *others)]
            found.setdefault(name, []).append([model.assurance == "checked", *errors])
    for name, rows in found.items():
        checked, *errors_ = np.array(rows).T
        yield [name, f"{checked.sum():.0f} of {len(rows)}", *(f"{e.max():.1g}" for e in errors_)]


def _heads(setting: Setting) -> Iterator[list[object]]:
    values, signs = load_set("wide airplane automobile", setting.data)
    order = np.random.default_rng(0).permutation(len(values))
    features, y = torch.tensor(values[order] * 30).float(), torch.tensor(signs[order] > 0).long()
    train, test = torch.arange(4800), torch.arange(4800, len(y))
    with torch.no_grad():
        X = _head(features[train], y[train], torch.ones(4800), 0)[0](features[train])
    certificate = screen_samples(X, y[train], 10, L2Ball(1.1), progress=False)
    plain, reserved = (keep(certificate, X, y[train], reserve=share) for share in (0, 0.02))
    for name, rows, weights in [
        ("all", train, torch.ones(4800)),
        ("the needed samples", plain.indices, plain.training_weights),
        ("as many random ones", train[: len(plain)], plain.training_weights),
        ("the needed and a 2% reserve, weighted", reserved.indices, reserved.training_weights),
    ]:
        heads = [_head(features[rows], y[rows], weights.float(), seed) for seed in SEEDS]
        right = [
            (head(features[test]).argmax(1) == y[test]).float().mean().item() for head in heads
        ]
        yield [name, len(rows), f"{min(right):.3f}", f"{max(right):.3f}"]


def _head(features: Tensor, y: Tensor, weights: Tensor, seed: int) -> nn.Sequential:
    """As `train` fits it: 10 dimensions, by AdamW, in 400 batches of 128."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(features.shape[1], 10), nn.Linear(10, 2))
    optimiser = torch.optim.AdamW(model.parameters(), 3e-4)
    with torch.enable_grad():
        for batch in torch.randint(len(y), (400, 128)):
            losses = nn.functional.cross_entropy(model(features[batch]), y[batch], reduction="none")
            optimiser.zero_grad()
            (losses @ weights[batch] / weights[batch].sum()).backward()
            optimiser.step()
    return model


def _factors(setting: Setting) -> Iterator[list[object]]:
    """Half of the test samples are the held-out ones, and the targets are drawn from the others."""
    for name in ("cifar10_airplane_auto_10d.npz", "cifar10_10d.npz"):
        data, random = np.load(setting.data / name), np.random.default_rng(0)
        X, y, tests, truth = (data[key] for key in ("X", "y", "X_test", "y_test"))
        classes, places = np.unique(truth, return_inverse=True)
        certificate = screen_samples(X, y, 10, L2Ball(0), rule="sphere", multi_class="ovo")
        errors, covered = [], []
        for _ in range(20):
            held = random.permutation(len(truth)) < len(truth) / 2
            kept = keep(certificate, X, y, held_out=(tests[held], truth[held]), share=1)
            shares = 2 ** random.uniform(-1, 1, len(classes))
            shares /= shares.sum()
            chances = (shares / np.bincount(places[~held]))[places] * ~held
            estimates = kept.estimate_factors(tests[random.choice(len(truth), 1000, p=chances)])
            for share, (factor, low, high) in zip(
                shares * len(classes), estimates.values(), strict=True
            ):
                errors.append(abs(factor - share))
                covered.append(low <= share <= high)
        yield [len(classes), 1000, f"{np.mean(errors):.3f}", f"{np.mean(covered):.0%}"]


def _beta(fit: LastLayer) -> Tensor:
    return torch.cat([fit.coef, fit.intercept[..., None]], dim=-1)
