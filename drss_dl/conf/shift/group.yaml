# @package _global_
S: 1.0
shift:  # one factor for each class, or for each value of a table's dataset.group
  name: group
  low: null  # the least factor: a number, or one for each group in sorted order; null means 1 / (1 + S)
  high: null  # the greatest; null means 1 + S
  only: null  # the groups that move, such as [automobile]; null for all
