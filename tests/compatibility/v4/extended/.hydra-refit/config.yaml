kept: run
class_factors: null
group_factors: null
weights: null
target: null
add: last.csv
archive: null
allow_repeat: false
lam: null
strict: true
predict: null
keep:
  share: null
dataset:
  label: null
  labels: null
  text: null
  image: null
  id: null
  header: null
  encoding: null
  quotes: null
  sheet: null
  array: null
  check_shards: null
backbone:
  weights: null
device: auto
n_jobs: null
output_dir: extended
