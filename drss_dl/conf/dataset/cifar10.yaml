# @package _global_
dataset:
  kind: images
  root: null  # the official batches, or train/<class>/ folders; null downloads them
  classes: null  # all ten
  split: [6, 2, 2]
  image_size: 96
  source:
    _target_: drss_dl.data.builtin.cifar10
    root: ${dataset.root}
    classes: ${dataset.classes}
    download_to: ${cache_dir}/cifar10

head:
  epochs: 40  # against the rest, every class must stand apart, or no sample can go
