# @package _global_
defaults:
  - override /shift: l2_ball

dataset:
  kind: images
  builtin: cifar10
  root: null  # the official batches, or train/<class>/ folders; null downloads them
  classes: null  # such as [cat,dog]; null for all ten
  split: [6, 2, 2]
  image_size: 96  # images are resized to this square, without cropping

lam: 10.0
multi_class: ovr
head:
  standardize: false
  lr: 3.0e-4
  epochs: 40  # longer, since ten classes must stand apart before any sample can go
