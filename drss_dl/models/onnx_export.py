"""A model as one ONNX graph, from its encoder's inputs to scores and probabilities."""

from __future__ import annotations

import logging
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, moved_fields
from drss_dl._support.storage import write_json
from drss_dl.models.hub import library
from drss_dl.models.modules import float32_error, linear, with_kernel
from drss_dl.models.scaling import Scaling
from drss_dl.models.served_folder import GRAPH, publish, require_no_encoder
from drss_dl.models.text.encoder import TOKENIZING
from drss_dl.models.text.served_tokenizer import write_tokenizer
from drss_dl.screening.proof.accuracy import SCORE_TOLERANCE
from drss_dl.svm.classes import class_scores
from drss_dl.svm.fit import LastLayer

if TYPE_CHECKING:
    from drss_dl.models.model import Model

AGREEMENT = 2e-3  # relative to the greatest score
CHECKED_ROWS = 64
Feed = dict[str, np.ndarray]


class Front(NamedTuple):
    """What comes before the last layer."""

    network: nn.Module
    embed: Callable[..., Tensor]  # from the graph's inputs to features
    feeds: list[Feed]  # of other sizes each. The first is traced
    features: list[Tensor]  # of each feed, as we compute them
    dtype: torch.dtype = torch.float32  # of the last layer


class Served(nn.Module):
    def __init__(self, model: Model, front: Front) -> None:
        super().__init__()
        self.model, self.network, self.embed = model, front.network, front.embed
        head = model.encoder and model.encoder.head_weight is not None
        self.head = (
            linear(model.encoder.head_weight, model.encoder.head_bias) if head else nn.Identity()
        )
        self.dtype = front.dtype
        last = linear(torch.atleast_2d(model.coef), model.intercept.view(-1), self.dtype)
        self.last = with_kernel(model, last, self.dtype)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        features, own = self.embed(*inputs), self.model
        if not isinstance(self.head, nn.Identity):
            features = self.head(features.float())
        scores = self.last(features.to(self.dtype))
        if own.target:  # in float64, since its centre may dwarf its scale
            return (scores[:, 0].double() * own.target.scale + own.target.center,)
        terms = scores.float(), len(own.classes), own.multi_class
        more = [own.calibration.probabilities(*terms)] if own.calibration else []
        return class_scores(*terms), *more


def write_onnx(model: Model, folder: Path, weights: Any) -> Path:
    runtime, model = library("onnxruntime", "onnx"), moved_fields(model, CPU)
    library("onnxscript", "onnx")
    kind = model.encoder.kind if model.encoder else "embeddings"
    if kind != "embeddings" and model.encoder.precision != "fp32":
        raise InputError("onnxruntime cannot repeat embeddings in bf16. Train with fp32 to export.")
    if kind != "embeddings":
        require_no_encoder(folder)
    with tempfile.TemporaryDirectory() as scratch:
        backbone = None if kind == "embeddings" else model.encoder.loaded(weights, CPU)
        front = FRONTS[kind](model, backbone, draft := Path(scratch))
        _trace(Served(model, front).eval(), front.feeds[0], draft / GRAPH)
        session = runtime.InferenceSession(draft / GRAPH, providers=["CPUExecutionProvider"])
        for feed, features in zip(front.feeds, front.features, strict=True):
            _check(model, session.run(None, feed), features)
        del session  # which may hold its file open
        if not model.target:
            write_json(draft / "classes.json", list(model.classes))
        publish(draft, folder)
    return folder / GRAPH


def _trace(served: Served, feed: Feed, path: Path) -> None:
    batch, length = torch.export.Dim.DYNAMIC, torch.export.Dim.DYNAMIC
    shapes = tuple({0: batch} | ({1: length} if "input_ids" in feed else {}) for _ in feed)
    outputs = ["scores", "probabilities"][: 1 + bool(served.model.calibration)]
    outputs = ["prediction"] if served.model.target else outputs
    try:
        with _quiet(), torch.no_grad():
            program = torch.onnx.export(
                served,
                tuple(map(torch.from_numpy, feed.values())),
                input_names=list(feed),
                output_names=outputs,
                dynamic_shapes=(shapes,),
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0][:300]
        raise InputError(f"torch cannot export this model to ONNX: {cause}") from error
    assert program is not None
    for node in program.model.graph.all_nodes():  # it notes the paths of this machine's files
        node.metadata_props.clear()
    program.save(path)


def _check(model: Model, outputs: list[np.ndarray], features: Tensor) -> None:
    """Rounding may turn a near tie, so a row with one is not compared."""
    embeddings = model.encoder.project(features) if model.encoder else features
    scores = torch.atleast_2d(LastLayer.decision_function(model, embeddings)).T
    terms = len(model.classes), model.multi_class
    if target := model.target:
        outputs = [(outputs[0] - target.center) / target.scale]
    wanted = [scores[:, 0] if target else class_scores(scores, *terms)]
    wanted += [model.calibration.probabilities(scores, *terms)] if model.calibration else []
    allowed = AGREEMENT * max(1, scores.abs().max().item())
    clear = (scores.abs().amin(1) > allowed / 100).numpy() | (model.multi_class != "ovo")
    for found, own, limit in zip(outputs, wanted, (allowed, 0.01), strict=False):
        if found.shape != own.shape or not (np.abs(found - own.numpy())[clear] <= limit).all():
            raise InputError(
                "The ONNX graph does not give this model's scores, so it was not written."
            )


def _embeddings(model: Model, backbone: None, folder: Path) -> Front:
    """The last layer is in float64, so only the rounding of the input could change a score."""
    scaling, rows = Scaling.of(model.columns), _rows_like_the_data(model)
    name, embed = ("columns", scaling.apply) if scaling else ("embeddings", nn.Identity())
    if scaling:
        rows = rows * scaling.scale + scaling.center
        rows[-1, 0] = torch.nan
    if names := model.columns.feature_names if model.columns else model.feature_names:
        write_json(folder / "columns.json", list(names))
    given = rows if scaling or _needs_float64(model) else rows.float()
    parts = [slice(3), slice(1), slice(None)]
    feeds = [{name: given[part].numpy()} for part in parts]
    return Front(nn.Identity(), embed, feeds, [embed(rows[part]) for part in parts], torch.float64)


def _rows_like_the_data(model: Model) -> Tensor:
    """A kernel's own training rows, or else rows around those columns' medians that are known."""
    head, random = model.encoder and model.encoder.head_weight, np.random.default_rng(0)
    if head is None and model.basis is not None:
        return model.basis[random.integers(len(model.basis), size=CHECKED_ROWS)].double()
    width = (model.coef if head is None else head).shape[-1]
    rows = torch.from_numpy(random.standard_normal((CHECKED_ROWS, width)))
    if (columns := model.columns) is not None:
        fill, center, scale = columns.numbers
        medians = dict(zip(columns.names, ((fill - center) / scale).tolist(), strict=True))
        rows += rows.new_tensor([medians.get(name, 0) for name in columns.feature_names])
    return rows


def _needs_float64(model: Model) -> bool:
    if model.encoder and model.encoder.head_weight is not None:  # which rounds them itself
        return False
    if model.needs_float64 is not None:
        return model.needs_float64
    is_known = model.basis is not None or (model.columns and model.columns.numbers[0].any())
    return not (is_known and float32_error(model, _rows_like_the_data(model)) <= SCORE_TOLERANCE)


def _text(model: Model, encoder: Any, folder: Path) -> Front:
    """The feeds come from the tokenizer as it is written, so that is checked too."""
    network, fixed = encoder.network, {}
    with TOKENIZING:
        written, texts = write_tokenizer(encoder, folder)
        if encoder.prompt and not getattr(network[1], "include_prompt", True):
            fixed["prompt_length"] = len(network.tokenizer(encoder.prompt)["input_ids"]) - 1
    groups = [texts[:2], texts[:1], texts]
    feeds = [
        {
            "input_ids": np.array([row.ids for row in rows], np.int64),
            "attention_mask": np.array([row.attention_mask for row in rows], np.int64),
        }
        for rows in map(written.encode_batch, groups)
    ]

    def embed(ids: Tensor, mask: Tensor) -> Tensor:
        features: Tensor = network({"input_ids": ids, "attention_mask": mask, **fixed})[
            "sentence_embedding"
        ]
        return features[:, : network.truncate_dim]

    return Front(network, embed, feeds, list(map(encoder.features, groups)))


def _images(model: Model, backbone: Any, folder: Path) -> Front:
    random = np.random.default_rng(0)
    pictures = [Image.fromarray(random.integers(0, 256, (40, 40, 3), np.uint8)) for _ in range(3)]
    groups = [list(map(backbone.resize, pictures[:count])) for count in (2, 1, 3)]
    if model.encoder.hub is not None:
        backbone.processor.save_pretrained(folder)
        embed, pixels = backbone.pooled, list(map(np.stack, groups))
    else:
        mean, std, method, _ = backbone.preprocessing
        settings = {  # as transformers spells them
            "image_processor_type": "ViTImageProcessor",
            "size": dict.fromkeys(["height", "width"], backbone.image_size),
            "resample": Image.Resampling[method.upper()].value,
            "rescale_factor": 1 / 255,
            "image_mean": mean,
            "image_std": std,
        }
        switches = dict.fromkeys(["do_resize", "do_rescale", "do_normalize"], True)
        write_json(folder / "preprocessor_config.json", settings | switches)
        scaled = ((np.stack(group) / 255 - mean) / std for group in groups)
        embed, pixels = backbone.network, [own.transpose(0, 3, 1, 2) for own in scaled]
    feeds = [{"pixel_values": np.ascontiguousarray(own, np.float32)} for own in pixels]
    return Front(backbone.network, embed, feeds, list(map(backbone.features, groups)))


FRONTS: dict[str, Callable[..., Front]] = {
    "embeddings": _embeddings,
    "text": _text,
    "images": _images,
}


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter reports each step, and whatever it has no translation for and does not need."""
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
