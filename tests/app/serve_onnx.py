"""Serves a folder that `to_onnx` wrote, in a process that cannot import drss-dl or torch."""

import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime

sys.modules.update(dict.fromkeys(["drss_dl", "torch", "transformers"]))
folder, inputs = Path(sys.argv[1]), json.loads(sys.argv[2])
session = onnxruntime.InferenceSession(folder / "model.onnx")


def pixels(path, settings):
    from PIL import Image

    size = settings["size"]["width"], settings["size"]["height"]
    image = Image.open(path).convert("RGB").resize(size, settings["resample"])
    scaled = np.asarray(image) * settings["rescale_factor"] - settings["image_mean"]
    return (scaled / settings["image_std"]).transpose(2, 0, 1)


if (folder / "tokenizer.json").exists():
    from tokenizers import Tokenizer

    rows = Tokenizer.from_file(str(folder / "tokenizer.json")).encode_batch(inputs)
    feed = {"input_ids": [r.ids for r in rows], "attention_mask": [r.attention_mask for r in rows]}
elif (path := folder / "preprocessor_config.json").exists():
    feed = {
        "pixel_values": np.float32([pixels(own, json.loads(path.read_text())) for own in inputs])
    }
else:
    own = session.get_inputs()[0]
    feed = {own.name: np.array(inputs, np.float32 if "float" in own.type else np.float64)}
scores, probabilities = session.run(["scores", "probabilities"], feed)
classes = json.loads((folder / "classes.json").read_text("utf-8"))
print(json.dumps([[classes[n] for n in scores.argmax(1)], probabilities.tolist()]))
