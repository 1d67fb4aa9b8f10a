# @package _global_
dataset:
  kind: embeddings
  path: null  # .npy, safetensors, NPZ, or Parquet with a list column; or a pattern or folder of shards
  labels: null  # a file or a pattern of labels, if the features' own file has none
  label: null  # the array or column with the labels; null takes one named like a label
  array: null  # the array or column with the features, if that is in doubt
  weight: null
  group: null
  id: auto  # the column that names the rows; auto takes one called id, and false numbers them
  na_classes: null  # labels such as NA that are classes; [] leaves their rows out
  encoding: null  # of a table or a file of labels, such as cp1252
  quotes: null
  scale: false
  check_shards: true  # stop at a gap in the shards' numbers, or at a shard that is there twice
  split: auto  # auto takes a column called split, if there is one; or shares such as [8,1,1], a column, or null to certify every sample
  test: null
