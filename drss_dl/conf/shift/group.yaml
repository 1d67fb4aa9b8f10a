# @package _global_
S: null  # null means 1, or 0.25 where a regression has regions in place of groups
shift:  # one factor for each class, or for each value of a table's dataset.group. A regression without one gets regions
  name: group
  low: null  # the least factor: a number, or one for each group in sorted order; null means 1 / (1 + S)
  high: null  # the greatest; null means 1 + S
  only: null  # the groups that move, such as [automobile]; null for all
