# @package _global_
S: 1.0
shift:  # one factor for each cluster of the embeddings
  _target_: drss_dl.app.shifts.regions
  regions: 20
  size: ${S}
  low: null  # 1 / (1 + S)
  high: null  # 1 + S
  seed: ${seed}
