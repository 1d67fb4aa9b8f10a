# @package _global_
defaults:
  - override /backbone: minilm
  - override /shift: group

dataset:
  kind: text
  path: ???  # CSV or other delimited text, JSON Lines, Parquet, xlsx or fastText; or class folders of .txt files
  text: null  # the column with the texts, or a list of several; null finds it
  label: null  # the column with the labels; null finds it
  labels: null  # a file of labels, if the table has none
  weight: null
  group: null
  id: null
  header: null
  encoding: null
  quotes: null
  sheet: null
  max_length: null  # longer texts are cut to so many tokens; null is the model's own limit
  split: [6, 2, 2]
  test: null

lam: auto
multi_class: ovo
head:
  dim: null
report:
  scales: []
