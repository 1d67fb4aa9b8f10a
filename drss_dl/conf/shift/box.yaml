# @package _global_
S: 0.1
shift:
  _target_: drss_dl.app.shifts.box
  size: ${S}
  low: null  # 1 - S
  high: null  # 1 + S
