"""The names of the files in a run's folder."""

CERTIFICATE = "certificate.safetensors"
KEPT_SET = "kept.safetensors"
MODEL = "model.safetensors"
ROSTER = "roster.safetensors"
ARCHIVE = "archive.safetensors"

SUMMARY = "summary.json"
REPORT = "report.html"
SAMPLES = "samples.csv"
SUSPECTS = "suspects.csv"
FEATURES = "features.csv"

PREDICTIONS = "predictions.csv"
EXPLANATIONS = "explanations.csv"
RESTORE = "restore.csv"

FAILURE = "error.txt"
SWEEP_TABLE = "sweep.csv"
SWEEP_PLOT = "sweep.png"
RATES = "rates.csv"
SETTINGS = {  # by command
    **dict.fromkeys(["train", "reproduce"], ".hydra"),
    **{command: f".hydra-{command}" for command in ("refit", "update", "predict")},
}

MANIFEST = ".drss-dl.json"
WORKSPACE = ".drss-dl"
PREVIOUS = "previous"
