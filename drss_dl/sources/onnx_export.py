"""A model as one ONNX graph, from its encoder's inputs to scores and probabilities."""

import logging
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, moved_fields
from drss_dl._support.storage import atomic_path, files_below, write_json
from drss_dl.keeping.model import Model
from drss_dl.keeping.modules import linear, with_kernel
from drss_dl.sources.hub import library
from drss_dl.svm.classes import class_scores

GRAPH = "model.onnx"
AGREEMENT = 2e-3  # relative to the greatest score
TEXTS = ["One.", "Is THIS a longer question, with the café's 2 prices?", "so on " * 2000, "x y"]
Feed = dict[str, np.ndarray]


class Front(NamedTuple):
    """What comes before the last layer."""

    network: nn.Module
    embed: Callable[..., Tensor]  # from the graph's inputs to features
    feeds: list[Feed]  # of other sizes each. The first is traced
    features: list[Tensor]  # of each feed, as we compute them


class Served(nn.Module):
    def __init__(self, model: Model, front: Front) -> None:
        super().__init__()
        self.model, self.network, self.embed = model, front.network, front.embed
        head = model.encoder and model.encoder.head_weight is not None
        self.head = (
            linear(model.encoder.head_weight, model.encoder.head_bias) if head else nn.Identity()
        )
        self.last = with_kernel(
            model, linear(torch.atleast_2d(model.coef), model.intercept.view(-1))
        )

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        scores, own = self.last(self.head(self.embed(*inputs))), self.model
        terms = scores, len(own.classes), own.multi_class
        more = [own.calibration.probabilities(*terms)] if own.calibration else []
        return class_scores(*terms), *more


def write_onnx(model: Model, folder: Path, weights: Any) -> Path:
    runtime, model = library("onnxruntime", "onnx"), moved_fields(model, CPU)
    library("onnxscript", "onnx")
    kind = model.encoder.kind if model.encoder else "embeddings"
    if kind != "embeddings" and model.encoder.precision != "fp32":
        raise InputError("onnxruntime cannot repeat embeddings in bf16. Train with fp32 to export.")
    with tempfile.TemporaryDirectory() as scratch:
        backbone = None if kind == "embeddings" else model.encoder.loaded(weights, CPU)
        front = FRONTS[kind](model, backbone, draft := Path(scratch))
        _trace(Served(model, front).eval(), front.feeds[0], draft / GRAPH)
        session = runtime.InferenceSession(draft / GRAPH, providers=["CPUExecutionProvider"])
        for feed, features in zip(front.feeds, front.features, strict=True):
            _check(model, session.run(None, feed), features)
        del session  # which may hold its file open
        write_json(draft / "classes.json", list(model.classes))
        for name in sorted(files_below(draft), key=GRAPH.__eq__):
            with atomic_path(folder / name) as partial:
                shutil.copyfile(draft / name, partial)
    return folder / GRAPH


def _trace(served: Served, feed: Feed, path: Path) -> None:
    batch, length = torch.export.Dim.DYNAMIC, torch.export.Dim.DYNAMIC
    shapes = tuple({0: batch} | ({1: length} if "input_ids" in feed else {}) for _ in feed)
    outputs = ["scores", "probabilities"][: 1 + bool(served.model.calibration)]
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
    scores, terms = (
        torch.atleast_2d(model.decision_function(embeddings)).T,
        (len(model.classes), model.multi_class),
    )
    wanted = [class_scores(scores, *terms)]
    wanted += [model.calibration.probabilities(scores, *terms)] if model.calibration else []
    allowed = AGREEMENT * max(1, scores.abs().max().item())
    clear = (scores.abs().amin(1) > allowed / 100).numpy() | (model.multi_class != "ovo")
    for found, own, limit in zip(outputs, wanted, (allowed, 0.01), strict=False):
        if found.shape != own.shape or not (np.abs(found - own.numpy())[clear] <= limit).all():
            raise InputError(
                "The ONNX graph does not give this model's scores, so it was not written."
            )


def _embeddings(model: Model, backbone: None, folder: Path) -> Front:
    head = model.encoder and model.encoder.head_weight
    width = next(own for own in (head, model.basis, model.coef) if own is not None).shape[-1]
    random = np.random.default_rng(0)
    feeds = [{"embeddings": random.standard_normal((n, width), np.float32)} for n in (3, 1, 8)]
    return Front(
        nn.Identity(), nn.Identity(), feeds, [torch.tensor(own["embeddings"]) for own in feeds]
    )


def _text(model: Model, encoder: Any, folder: Path) -> Front:
    """The feeds come from the tokenizer as it is written, so that is checked too."""
    tokenizers, network = library("tokenizers"), encoder.network
    if not hasattr(network.tokenizer, "backend_tokenizer"):
        raise InputError(f"{encoder.model.name} has no tokenizer that runs without transformers.")
    given, own = network.tokenizer, deepcopy(network.tokenizer.backend_tokenizer)
    own.enable_truncation(encoder.max_length, direction=given.truncation_side)
    own.enable_padding(
        direction=given.padding_side, pad_id=given.pad_token_id, pad_token=given.pad_token
    )
    steps = [tokenizers.normalizers.Prepend(encoder.prompt)] * bool(encoder.prompt)
    if steps:
        own.normalizer = tokenizers.normalizers.Sequence([*steps, *filter(None, [own.normalizer])])
    own.save(str(folder / "tokenizer.json"))
    settings = {"model_max_length": encoder.max_length, "pad_token": given.pad_token}
    write_json(
        folder / "tokenizer_config.json", settings | {"tokenizer_class": "PreTrainedTokenizerFast"}
    )
    written, groups = (
        tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json")),
        [TEXTS[:2], TEXTS[:1], TEXTS],
    )
    feeds = [
        {
            "input_ids": np.array([row.ids for row in rows], np.int64),
            "attention_mask": np.array([row.attention_mask for row in rows], np.int64),
        }
        for rows in map(written.encode_batch, groups)
    ]
    fixed = {}
    if encoder.prompt and not getattr(network[1], "include_prompt", True):
        fixed["prompt_length"] = len(given(encoder.prompt)["input_ids"]) - 1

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
