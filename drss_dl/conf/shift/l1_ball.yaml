# @package _global_
S: 1.0  # with unit weights, any S samples may be dropped or repeated
shift:
  name: l1_ball
  radius: null  # the most that the changes of the weights add up to; null means S
