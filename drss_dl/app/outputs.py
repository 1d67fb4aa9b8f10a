"""The files of a run. `summary.json` is written last, so it marks a run that is complete."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from drss_dl.app.report import write_report
from drss_dl.app.screened import Screened
from drss_dl.app.spreadsheet import write_csv
from drss_dl.keeping.keep import keep
from drss_dl.keeping.results import CERTIFICATE, KEPT_SET, MODEL, make_room
from drss_dl.rounding import CLEARANCE
from drss_dl.screening.audit import AuditReport
from drss_dl.screening.certificate import SCOPE, Certificate, FeatureCertificate
from drss_dl.storage import write_json

SUMMARY, REPORT, SAMPLES, FEATURES = "summary.json", "report.html", "samples.csv", "features.csv"
Summary = dict[str, Any]


def write_outputs(
    run: Screened, found: AuditReport | None, cfg: DictConfig, folder: Path
) -> Summary:
    certificate = run.certificate
    summary: Summary = {
        "screened": certificate.UNIT,
        "n_train": len(run.ids),
        "n_features": run.X.shape[1],
        "n_removable": certificate.n_removable,
        "screening_rate": certificate.rate,
        "paper_rate": certificate.paper_rate,
        "validation_accuracy": run.validation_accuracy,
        "test_accuracy": run.test_accuracy,
        "lam": certificate.lam,
        "S": float(cfg.S),
        "shift": certificate.shift.describe(),
        "rule": certificate.rule,
        "scope": SCOPE,
    }
    if found is not None:
        names = "violations", "ceiling", "max_difference", "n_weights"
        summary["audit"] = {name: getattr(found, name) for name in names}
    make_room(folder, [SUMMARY, KEPT_SET, CERTIFICATE, MODEL, SAMPLES, FEATURES, REPORT])
    certificate.save(folder / CERTIFICATE)
    if isinstance(certificate, Certificate):
        summary |= _write_samples(run, certificate, folder)
    else:
        summary |= _write_features(run, certificate, folder)
    write_report(run, summary, cfg, folder / REPORT)
    write_json(folder / SUMMARY, summary)
    return summary


def _write_samples(run: Screened, certificate: Certificate, folder: Path) -> Summary:
    numbered = all(name == str(position) for position, name in enumerate(run.ids))
    kept = keep(
        certificate,
        run.X,
        run.labels,
        None if numbered else run.ids,
        encoder=run.encoder,
        feature_names=run.feature_names,
    )
    kept.save(folder / KEPT_SET)
    kept.model.save(folder / MODEL)
    columns: dict[str, Any] = {
        "id": run.ids,
        **({} if run.lines is None else {"line": run.lines}),
        "label": run.labels.tolist(),
        "margin": certificate.margins.tolist(),
        "removable": certificate.removable.tolist(),
    }
    write_csv(folder / SAMPLES, list(columns), zip(*columns.values(), strict=True))
    return {
        "loss": certificate.loss,
        "multi_class": certificate.multi_class,
        "advice": certificate.advice,
        "n_outside_margin": int((certificate.margins > 1 + CLEARANCE).sum()),
        "bytes_total": round(run.source_bytes.sum()),
        "bytes_saved": round(run.source_bytes[certificate.removable.cpu().numpy()].sum()),
        "bytes_kept_set": (folder / KEPT_SET).stat().st_size,
    }


def _write_features(run: Screened, certificate: FeatureCertificate, folder: Path) -> Summary:
    coef = certificate.coef.reshape(-1, len(certificate.removable))
    largest = coef.gather(0, coef.abs().argmax(0)[None])[0]  # over the classes
    rows = zip(
        run.feature_names or (), largest.tolist(), certificate.removable.tolist(), strict=True
    )
    write_csv(folder / FEATURES, ["feature", "coefficient", "removable"], rows)
    return {"loss": "squared_hinge", "lam_max": certificate.lam_max}
