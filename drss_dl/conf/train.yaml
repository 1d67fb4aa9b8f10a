defaults:
  - _self_
  - backbone: resnet50
  - shift: l2_ball
  - dataset: digits  # last, so that it can choose the other two

lam: 10.0  # the penalty on a summed loss; scikit-learn's C is 1/lam. auto picks it on held-out data
S: ${oc.select:dataset.default_S,1.1}  # the size of the shift
screen: samples  # or features, for a table
loss: hinge  # or squared_hinge; features always use squared_hinge
multi_class: ovr  # each class against the rest, or ovo: each pair, which certifies far more
class_weight: null  # balanced, or such as {rare:5}: it multiplies the sample weights
rule: best  # or sphere, or paper
effort: 1.0  # scales the work that rule=best may do
n_jobs: null  # processes for the encoder, scans and many classes; -1 for all cores, or ray
memory_limit: null  # GB for the rows that are held while shards are screened; null means 4
audit: false  # search for weights that refute the certificate
seed: 0  # for the split and the head
device: auto  # cuda where there is one, else cpu
progress: true
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
cache_dir: ${oc.env:XDG_CACHE_HOME,"~/.cache"}/drss-dl

keep:
  share: 0.0  # keep at least this share, so that more refits can be checked
  reserve: null  # and this share at random; 0.02 if a head is trained, else 0

head:
  dim: 10  # null screens the features at full width
  epochs: 10
  batch_size: 128
  lr: 3.0e-4
  weight_decay: 1.0e-2

kernel:  # for a table's samples
  name: linear  # or rbf, polynomial, precomputed
  gamma: null
  degree: 3
  coef0: 1.0

report:
  scales: [0.5, 2, 4]  # rule=best also certifies these multiples of the shift, for the plot

hydra:
  job:
    name: train
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
  callbacks:
    sweep_summary:
      _target_: drss_dl.app.sweep.SweepSummary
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
      Fine-tune, solve the last layer, and certify the samples that no covered shift will need.

        drss-dl train                                             the offline demonstration
        drss-dl train dataset=cifar10_airplane_auto               the paper's experiment
        drss-dl train dataset=image_folder dataset.root=photos shift=box S=0.2
        drss-dl train dataset=text dataset.path=questions.csv
        drss-dl train dataset=table dataset.path=data.csv audit=true
        drss-dl train dataset=embeddings dataset.path=x.npy dataset.labels=y.txt
        drss-dl train -m S=0.5,1,2,4 lam=10,100                   a sweep

      The settings that most runs need:

        dataset       the kind of input: image_folder, text, table, embeddings, or a built-in set
        shift         how the data may change: group (the classes' shares), regions (kinds of input),
                      box (each sample's weight), l1_ball or l2_ball (a total change of weights)
        S             how far it may change. For group and regions, S=1 means half to twice as common
        lam           the strength of the penalty. auto picks it on held-out data
        class_weight  balanced lets a rare class count as much as a common one
        keep.share    keep at least this share of the samples, so that more refits can be proven
        output_dir    where the results go

      Choose with group=option:

      $APP_CONFIG_GROUPS
      Change any setting with key=value:

      $CONFIG
