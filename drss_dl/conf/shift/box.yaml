# @package _global_
S: 0.1
shift:
  _target_: drss_dl.app.shifts.box
  size: ${S}
  low: null  # the least factor of a sample; null means 1 - S
  high: null  # the greatest; null means 1 + S
