# @package _global_
dataset:
  kind: embeddings
  path: ???  # .npy, safetensors, NPZ, or Parquet with a list column; or a pattern or folder of shards
  labels: null  # a file or a pattern of labels, if the features' own file has none
  label: label  # the array or column with the labels
  array: null  # the array or column with the features, if that is in doubt
  weight: null
  group: null
  id: null
  scale: false
  check_shards: true  # stop at a gap in the shards' numbers, or at a shard that is there twice
  split: [6, 2, 2]
  test: null

multi_class: ovo
head:
  epochs: auto  # enough for 1,500 steps, and at least 10
  lr: 1.0e-3
