# @package _global_
defaults:
  - override /shift: l2_ball

screen: features  # certify columns in place of rows, with the paper's settings
lam: 10.0
dataset:
  scale: false
