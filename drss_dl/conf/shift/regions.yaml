# @package _global_
S: 1.0
shift:  # one factor for each cluster of the embeddings
  name: regions
  regions: 20  # how many clusters
  low: null  # the least factor; null means 1 / (1 + S)
  high: null  # the greatest; null means 1 + S
  seed: null  # for the clustering; null is the run's seed
