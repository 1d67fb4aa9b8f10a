lam: 10.0
S: 0.1
screen: samples
loss: hinge
multi_class: ovo
class_weight: null
group_weight: null
rule: best
effort: 1.0
time_limit: null
n_jobs: null
memory_limit: null
audit: false
seed: 0
device: auto
progress: true
output_dir: run
cache_dir: ${oc.env:XDG_CACHE_HOME,"~/.cache"}/drss-dl
keep:
  share: 0.3
  reserve: null
  merge: true
  archive: true
head:
  dim: 10
  epochs: 10
  batch_size: 128
  lr: 0.0003
  weight_decay: 0.01
kernel:
  name: linear
  gamma: null
  degree: 3
  coef0: 1.0
report:
  scales: []
backbone:
  name: resnet50
  weights: null
  batch_size: 64
  precision: fp32
shift:
  _target_: drss_dl.app.shifts.group
  size: ${S}
  low: null
  high: null
  only: null
dataset:
  kind: table
  path: data.csv
  label: label
  weight: null
  group: null
  id: null
  ignore: []
  include: []
  categorical: []
  scale: false
  header: null
  decimal: null
  encoding: null
  sheet: null
  array: null
  labels: null
  quotes: null
  split:
  - 6
  - 2
  - 2
  test: null
