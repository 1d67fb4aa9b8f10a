kept: run
add: more.csv
relabel: relabel.csv
forget: forget.txt
archive: null
allow_repeat: false
strict: true
effort: null
time_limit: null
keep:
  share: null
  archive: null
dataset:
  label: null
  labels: null
  text: null
  image: null
  weight: null
  group: null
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
progress: true
cache_dir: ${oc.env:XDG_CACHE_HOME,"~/.cache"}/drss-dl
output_dir: run
