model: ???  # a run's folder, or its model.safetensors
input: ???  # a table, a file with one text a line, an image, or a folder of images or texts
top: 1  # how many classes to give for each input, each with its probability
explain: false  # also write explanations.csv, with so many kept samples for each prediction and against it; true is 5
stable: false  # also say which predictions no covered shift can change; it needs the run's kept set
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
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_predict  # the folder for predictions.csv

hydra:
  job:
    name: predict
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
      Classify new samples with a run's model. If they have labels, it reports the accuracy.

        drss-dl predict model=run input=new.csv output_dir=out
        drss-dl predict model=run input=photos top=3 explain=5

      Change any setting with key=value:

      $CONFIG
