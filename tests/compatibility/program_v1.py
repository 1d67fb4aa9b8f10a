"""Uses each name as the manual of release 68e520f showed it. It passes there too."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import torch

import drss_dl as dl
from drss_dl.app.cli import main

data = np.load(Path(__file__).parent / "v1" / "data.npz")
X, y, ones = data["X"], data["y"], np.ones(60)

fit = dl.fit_svm(X, y, [1, 2], ones, "hinge", kernel=None, warm_start=None, tol=1e-9, max_iter=99)
assert isinstance(fit, dl.SVMFit)
assert (fit.coef.shape, fit.dual.shape, fit.gap.shape) == ((2, 3, 3), (2, 3, 60), (2, 3))
assert dl.fit_svm(X, y, 1, kernel=dl.Kernel("rbf", 0.1, 3, 1.0)).predict(X).shape == (60,)
assert not dl.fit_l1_svm(X, y, 1.01 * dl.lambda_max(X, y, ones), ones).coef.any()

screener = dl.Screener(X, y, 2, ones, "hinge", None, tol=1e-9, max_iter=99)
for shift in (dl.L2Ball(0.1), dl.L1Ball(0.1), dl.GroupShift(y, 1, 1.1), dl.KnownChange(ones)):
    assert screener.certify(shift, "best", effort=0.2, progress=False).rate > 0
certificate = dl.screen_samples(X, y, 2, dl.Box(0.9, 1.1), ones, "hinge", "best", effort=0.2)
assert isinstance(certificate, dl.Certificate)
assert certificate.subset(list(range(60))).indices == certificate.keep_indices.tolist()
report = dl.audit(certificate, X, y, targets=4, progress=False)
assert isinstance(report, dl.AuditReport)
assert report.violations == 0
assert isinstance(dl.screen_features(X, y, 60, dl.Box(1, 1), ones, "best"), dl.FeatureCertificate)

kept = dl.keep(certificate, X, y, range(60), encoder=None, feature_names="abc")
assert isinstance(kept, dl.KeptSet)
assert torch.equal(kept.indices, certificate.keep_indices)
model = dl.refit(kept, ones, class_factors={0: 1.1}, lam=2, embeddings=X, device="cpu")
assert isinstance(model, dl.Model)
try:
    dl.refit(kept, class_factors={0: 1e-4})
    sys.exit("Weights outside the shift were taken.")
except dl.InputError:
    pass
assert issubclass(dl.ConvergenceWarning, Warning)
assert issubclass(dl.StaleCertificateWarning, Warning)

network = torch.nn.Sequential(torch.nn.Identity(), torch.nn.Linear(3, 3))
loader = torch.utils.data.DataLoader(list(zip(X.astype("f"), y, strict=True)), 16)
assert dl.screen_model(network, loader, 2, dl.Box(1, 1), "1", install=True, rule="sphere").rate > 0
assert dl.DRSSCallback(2, dl.Box(1, 1), "1", every_n_epochs=1).screen(network, loader).rate > 0

np.savetxt("t.csv", np.column_stack([X, y]), delimiter=",", header="a,b,c,label", comments="")
for command in (
    "train dataset=table dataset.path=t.csv shift=box lam=2 report.scales=[] output_dir=run",
    "refit kept=run class_factors={1:1.1} predict=t.csv output_dir=again",
):
    sys.argv = ["drss-dl", *command.split()]
    main()
summary = json.loads(Path("run/summary.json").read_text())
assert (summary["n_train"], summary["S"], summary["test_accuracy"]) == (60, 0.1, None)
assert dl.load_certificate("run/certificate.safetensors").rate == summary["screening_rate"] > 0
assert len(dl.load_kept_set("run/kept.safetensors")) == 60 - summary["n_removable"]
rows = list(csv.DictReader(Path("run/samples.csv").read_text().splitlines()))
assert list(rows[0])[:5] == ["id", "line", "label", "margin", "removable"]
predicted = list(csv.DictReader(Path("again/predictions.csv").read_text().splitlines()))
expected = dl.load_model("again/model.safetensors").predict(X)
assert [(int(row["id"]), int(row["prediction"])) for row in predicted] == list(enumerate(expected))
