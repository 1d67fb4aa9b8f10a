kept: run
class_factors: null
group_factors: null
weights: null
target: null
add: more.csv
lam: null
strict: true
predict: more.csv
keep:
  share: null
dataset:
  label: null
  labels: null
  id: null
  header: null
  encoding: null
  sheet: null
  array: null
backbone:
  weights: null
device: auto
output_dir: extended
