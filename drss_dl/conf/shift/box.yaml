# @package _global_
S: 0.1
shift:
  name: box
  low: null  # the least factor of a sample; null means 1 - S
  high: null  # the greatest; null means 1 + S
