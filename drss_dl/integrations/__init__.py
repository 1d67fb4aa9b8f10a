"""Screening inside training loops and scikit-learn.

The embeddings come from your own training step, in eval mode, so its masks and its preprocessing
apply, and its `self.log` calls are ignored. A decoder's embedding is that of the token whose output
it uses. Each sample is embedded twice, under other seeds and in other batches, and must agree to a
relative 10⁻⁴.

Batches:

- A dict's label is its one key among `labels`, `label`, `targets`, `target` and `y`. A plain loop
  passes `forward` the keys that it names, or all of them if it takes `**kwargs`.
- Of more than two parts, the label is the loss's target, or else the only part that could be the
  classes. Otherwise give an `adapter`. One-hot labels are read as classes.
- Soft labels, the ignore index −100, an `IterableDataset` and several loaders are refused: pass
  other rows as `loader=`, and state the weights if the step cannot take its batches. Embeddings
  that depend on padding or on the batch are refused too.
- `limit_train_batches`, a step that relabels, and a `loader=` with other rows or another order get
  a warning that the certified rows are not the trained ones.
- If the step augments at random, `forward` serves in its place, with a warning, provided that its
  embeddings are close to the step's.
- The check before training tries 256 samples. So a rare augmentation, a rare bad label among more
  than 10,000 samples, and anything that starts in a later epoch are refused at the end, when the
  model is trained. Then call `callback.screen(model, clean_loader)`.

Weights:

- Any permutation gives weights of 1. A `WeightedRandomSampler` gives its own, also in a
  `BatchSampler` or under DDP, and fixed repeats give their counts.
- torch's classification losses give their `weight`, `pos_weight` and `ignore_index`, or with
  `reduction="none"` the factors by which you weigh the terms.
- Other samplers, uneven draws without replacement, losses that disagree, weights that change with
  the batch and an uneven handwritten loss are refused. So is a sampler that never draws some rows,
  which may be your validation set: pass `loader=DataLoader(Subset(...))`.
- The loss is read by running the step on a few batches, or on all if it is handwritten or
  unreduced, with no backward pass. Counters and metrics are restored. The weights are read before
  training and at each screening, and the latest count. Those that go by class reach later samples
  too.

Checkpoints:

- After early stopping, or if a monitored checkpoint saved nothing, the last weights are certified.
  Several monitored checkpoints are refused unless `weights=` names one.
- With transformers, saving by `metric_for_best_model` is refused without `load_best_model_at_end`
  or `weights="last"`.
- Only tensors and plain values are read from a checkpoint, and no object is unpickled.
- Each checkpoint holds the latest certificate, but one in `output_dir` counts before it. A resumed
  fit screens again, and each fit and each callback has its own certificate.
- With `install=True`, the best and last checkpoints get the SVM if they hold the certified weights.
  If none does, or in pairs, `certified.ckpt` is written. To load pairs, first set the layer to
  `VotingLayer(d, classes)`, which `from_pretrained` cannot do.

Set-ups:

- One class serves `lightning` and `pytorch_lightning`. The final weights are screened, after EMA,
  SWA or `on_train_end`, in any order of the callbacks. A DataModule's batch-transfer hooks apply as
  for prediction, and a batch is moved by its own `to`.
- Under DDP, the ranks must hold the same samples. Each embeds a share, and rank 0 screens and
  writes, while the others wait in a Gloo group, since NCCL would abort a long wait. `ddp_spawn`
  needs an `output_dir`, since its results do not return to the parent.
- FSDP, DeepSpeed, XLA and model parallelism are refused at set-up. Call `screen_model` on the whole
  model afterwards.
- Mixed precision and TF32 are off while embedding, also under accelerate, so a refitted layer
  expects full precision. Compiled parts run eagerly, and names may omit `_orig_mod`. Layers that
  merge in eval mode, such as LoRA, are restored exactly.
"""
