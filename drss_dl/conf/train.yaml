defaults:
  - _self_
  - backbone: resnet50
  - dataset: digits
  - shift: l2_ball

lam: 10.0  # the L2 penalty on a summed loss; scikit-learn's C is 1/lam
S: 1.1  # the size of the shift
loss: hinge  # or squared_hinge
rule: best  # or sphere, or paper
seed: 0  # for the split and the head
device: auto  # cuda where there is one, else cpu
progress: true
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
cache_dir: ${oc.env:XDG_CACHE_HOME,"~/.cache"}/drss-dl

head:
  dim: 10
  epochs: 10
  batch_size: 128
  lr: 3.0e-4
  weight_decay: 1.0e-2

hydra:
  job:
    name: train
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
  job_logging:
    formatters:
      simple:
        format: "%(message)s"
