kept: ???  # a run's folder, or its kept.safetensors
class_factors: null  # multiplies the weights of the classes named, such as {cat:2,dog:0.5}
group_factors: null  # the same, for groups or regions
weights: null  # a CSV with the columns id and weight
target: null  # unlabelled images or rows, from which to estimate the regions' or the classes' factors
archive: null  # the run's archive if it has moved, or its data and each added batch: any refit is then exact
lam: null  # another λ; null keeps the certified one
strict: true  # false also writes a model that cannot be proven exact
predict: null  # a table, an image or a folder of images to classify
dataset:  # how to read a table, where that differs from training
  label: null  # the column with the labels
  labels: null
  text: null  # the column with the texts; null finds it
  image: null  # the column with the images; null finds it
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
n_jobs: null  # processes that scan the archive; -1 for all cores, or ray
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_refit  # the folder for the model. In the run's own, later updates keep this refit

hydra:
  job:
    name: refit
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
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
      Fit the last layer from a kept set, and prove that it is the full data's.

        drss-dl refit kept=outputs/run 'class_factors={cat:1.1}' predict=new_photos
        drss-dl refit kept=outputs/run lam=3 archive=old_photos
        drss-dl refit kept=outputs/run target=unlabelled_photos
        drss-dl refit kept=outputs/run weights=weights.csv predict=new_rows.csv

      kept is a run's folder, or its kept.safetensors. The weights file has the columns id and
      weight, with ids as in the run's samples.csv. Change any setting with key=value:

      $CONFIG
