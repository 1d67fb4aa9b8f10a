# @package _global_
S: 1.0
shift:  # one factor for each cluster of the embeddings
  _target_: drss_dl.app.shifts.regions
  regions: 20  # how many clusters
  size: ${S}
  low: null  # the least factor; null means 1 / (1 + S)
  high: null  # the greatest; null means 1 + S
  seed: ${seed}  # for the clustering
