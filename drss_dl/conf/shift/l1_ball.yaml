# @package _global_
S: 1.0  # with unit weights, any S samples may be dropped or repeated
shift:
  _target_: drss_dl.L1Ball
  radius: ${S}  # the most that the changes of the weights add up to
