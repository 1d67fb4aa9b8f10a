defaults:
  - train
  - _self_
  - override dataset: cifar10_airplane_auto

libsvm: null  # a folder of LIBSVM files; null downloads them
embeddings: null  # an .npz of CIFAR embeddings X and y; null runs the pipeline for them
sets: null  # such as [sonar_scale,cifar10]; null for all
changes: [0, 0.01, 0.02, 0.05, 0.1]  # the values of |a - 1|
effort: 0.5
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_reproduce  # the folder for the results

hydra:
  job:
    name: reproduce
  help:
    template: |
      Redraw the experiments of Hanada et al. (2024), with the paper's rule beside ours.

        drss-dl reproduce                                         downloads all that it needs
        drss-dl reproduce libsvm=folder embeddings=cifar.npz
        drss-dl reproduce libsvm=folder 'sets=[sonar_scale]'

      Without embeddings, CIFAR-10 goes through the pipeline of the train command, and
      dataset.root and backbone.weights apply. Change any setting with key=value:

      $CONFIG
