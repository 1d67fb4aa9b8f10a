kept: ???  # a run's folder
to: ???  # a new file for a table, or a new folder for images and for features with a file of labels
source: null  # where the data is now, if it has moved; after updates, a list of it and each added batch
dataset:
  encoding: null  # of data that is not UTF-8, if the run did not record it
output_dir: .  # nothing is written here

hydra:
  job:
    name: export
  output_subdir: null
  run:
    dir: .
  job_logging:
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
      Copy the data without the samples that can go. Nothing is deleted or overwritten.

        drss-dl export kept=outputs/run to=smaller.csv
        drss-dl export kept=outputs/run to=smaller_photos

      $CONFIG
