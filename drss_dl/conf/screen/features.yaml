# @package _global_
defaults:
  - override /shift: l2_ball

screen: features
lam: 10.0
dataset:
  scale: false
