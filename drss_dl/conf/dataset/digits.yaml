# @package _global_
defaults:
  - override /backbone: pixels
  - override /shift: l2_ball

dataset:
  kind: images
  builtin: digits
  classes: [3, 8]  # the digits to use; null for all ten
  split: [6, 2, 2]
  image_size: 8  # images are resized to this square, without cropping
  default_S: 0.5  # for a shift that has no size of its own

lam: 10.0
multi_class: ovr
head:
  standardize: false
  epochs: 30
  batch_size: 32
