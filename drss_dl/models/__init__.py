"""A fitted model with its encoder, and their export.

Encoders:

- A text's embedding is what sentence-transformers computes. It is rounded to float16 before it is
  certified, which halves the kept set, unless that would move it by more than 0.2% of the spread.
- A hub model of images uses its own image processor, whatever `dataset.image_size` is, and gives
  its pooled output. Without one, ViT, DeiT and ViT-MAE give their class token, with no patch
  hidden, and I-JEPA the mean of its patches. Others are refused.
- Only safetensors are loaded from the hub, and a model with missing weights is refused. Offline,
  the hub's cache must hold a text model's `modules.json`, which decides the pooling, or a note that
  it has none.
- A torchvision backbone takes its normalisation and its filter from the published weights whose
  hash the local file has, or else from the default ones.
- A stored model keeps its preprocessing, precision and revision. It refuses other weights or
  another vocabulary, and embeds one fixed input to notice a library that computes something else.
- An encoder is loaded once, and again if its folder is written to. Threads take turns at a text
  encoder.
- The cache keeps apart each set of weights, preprocessing, precision and kind of device. An
  interrupted pass resumes, a damaged entry is computed again, and parallel jobs wait for each
  other.

The ONNX graph takes any number of samples, and has these inputs, with these files beside it:

- Texts: `input_ids` and `attention_mask`. `tokenizer.json` also cuts, pads and adds any prompt.
- Images: `pixel_values`, as (images, 3, height, width), with `preprocessor_config.json`.
- A scaled table: `columns`, in float64, with the values as the table has them and NaN for a gap.
  `columns.json` has their order. A word's entry, such as `colour=red` in lower case or
  `colour=(missing)`, takes 0 or 1.
- Anything else: `embeddings`, as `model.read_table` gives them, with `columns.json` if they have
  names. They are float32, unless that would move a training score by more than 0.001, as raw
  timestamps do, or the model's file does not tell. `model.needs_float64` is then true.

An export replaces only the files of an earlier one, which `.drss-dl-onnx.json` lists, and never
writes into an encoder's folder. An encoder that ran in bf16 cannot be exported, nor can a prompt
whose last token merges with the text. With a vocabulary of bytes, such as RoBERTa's, a prompt makes
the scores differ a little for a text that is empty or holds a special token.
"""
