kept: ???  # a run's folder, or its kept.safetensors
class_factors: null  # such as {cat:2,dog:0.5}
group_factors: null
weights: null  # a CSV with the columns id and weight; other samples stay at their nominal weight
lam: null  # if given, it must be the certified one
predict: null  # a table, an image, or a folder of images
backbone:
  weights: null  # the backbone's file, if it has moved
device: auto
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_refit

hydra:
  job:
    name: refit
  output_subdir: .hydra-refit
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
  job_logging:
    formatters:
      simple:
        format: "%(message)s"
  help:
    template: |
      Fit the last layer from a kept set alone, under weights that its certificate covers.

        drss-dl refit kept=outputs/run 'class_factors={cat:1.1}' predict=new_photos
        drss-dl refit kept=outputs/run weights=weights.csv predict=new_rows.csv

      kept is a run's folder, or its kept.safetensors. The weights file has the columns id and
      weight, with ids as in the run's samples.csv. Change any setting with key=value:

      $CONFIG
