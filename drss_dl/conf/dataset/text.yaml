# @package _global_
defaults:
  - override /backbone: minilm

dataset:
  kind: text
  path: null  # CSV or other delimited text, JSON Lines, Parquet, xlsx or fastText; or class folders of .txt files
  text: null  # the column with the texts, or a list of several; null finds it
  label: null  # the column with the labels; null finds it
  labels: null  # a file of labels, if the table has none
  weight: null
  group: null
  id: auto  # the column that names the rows; auto takes one called id, and false numbers them
  na_classes: null  # labels such as NA that are classes; [] leaves their rows out
  header: null
  encoding: null
  quotes: null
  sheet: null
  max_length: null  # longer texts are cut to so many tokens; null is the model's own limit
  split: auto  # auto takes a column called split, if there is one; or shares such as [8,1,1], a column, or null to certify every sample
  test: null

head:
  dim: null
report:
  scales: []
