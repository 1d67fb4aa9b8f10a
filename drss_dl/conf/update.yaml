kept: ???  # a run's folder, or its kept.safetensors
add: null  # new samples: a folder of class folders, or a table
relabel: null  # a table with the columns id and label, or the rows of suspects.csv that you accept
forget: null  # a file with one id a line
archive: null  # the run's archive if it has moved, or else the data that it read
allow_repeat: false  # true adds samples that the run has taken, or forgotten, before
strict: true  # false also writes a model that cannot be proven exact without the archive
effort: null  # scales the work of certifying again; null is as before
time_limit: null  # seconds after which that search ends; null is as before
keep:
  share: null  # the least share of all samples to keep; null is as before
  archive: null  # whether to write the archive again; null is as before
dataset:  # how to read the added table, where that differs from training
  label: null  # the column with the labels
  labels: null
  text: null  # the column with the texts; null finds it
  image: null  # the column with the images; null finds it
  weight: null
  group: null
  split: null  # the column that says which rows are held out; false splits them as the training data was
  id: null  # the column with the rows' names; false numbers them
  na_classes: null  # labels such as NA that are classes; [] leaves their rows out
  header: null
  encoding: null
  quotes: null
  sheet: null
  array: null
  check_shards: null  # false takes shards whose numbers have a gap
backbone:
  weights: null  # the backbone's file or folder, if it has moved
device: auto
n_jobs: null
progress: true
cache_dir: null  # for the new samples' features; null is as before
output_dir: null  # another folder for the result; null changes the run in its own

hydra:
  job:
    name: update
  run:
    dir: .
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_update
  output_subdir: null
  job_logging:  # the log and the settings are written with the results, not before them
    root:
      handlers: [console]
    handlers:
      file:
        delay: true
    formatters:
      simple:
        format: "%(message)s"
  help:
    template: |
      Add samples, correct labels and forget samples, and write the run that results.

        drss-dl update kept=run add=week2.csv
        drss-dl update kept=run forget=ids.txt relabel=fixes.csv
        drss-dl update kept=run add=new_photos archive=/cold/archive.safetensors

      The ids are those of the run's samples.csv. relabel takes a table with the columns id and
      label, or the rows of suspects.csv that you accept. With the run's archive the result is
      certified again. Without it, the guard must prove it. Change any setting with key=value:

      $CONFIG
