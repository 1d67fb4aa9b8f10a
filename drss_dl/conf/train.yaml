defaults:
  - _self_
  - backbone: resnet50
  - shift: group
  - dataset: digits  # after those two, so that it can choose others
  - screen: samples

lam: auto  # λ, the strength of the penalty; scikit-learn's C is 1/lam. auto picks it by accuracy
S: null  # the size of the shift. Each shift has its own default; that of l2_ball is 1.1, or dataset.default_S
loss: hinge  # hinge or squared_hinge for classes, and epsilon_insensitive for a number; features always use squared_hinge
epsilon: 0.1  # for epsilon_insensitive: the error that costs nothing, in standard deviations of the target; 0 fits the median
multi_class: ovo  # ovo fits each pair of classes; ovr fits each against the rest, and certifies far less
class_weight: null  # balanced, or such as {rare:5}: it multiplies the sample weights
group_weight: null  # the same for the groups of dataset.group: balanced makes them count equally
rule: best  # best uses every rule; sphere and paper are instant, but need a large lam
effort: 1.0  # scales the work that rule=best may do
time_limit: null  # seconds after which the search ends with what it has proven; null keeps runs repeatable
n_jobs: null  # processes for the encoder, scans and many classes; -1 for all cores, or ray
memory_limit: null  # GB for the rows that are held while shards are screened; null means 4
audit: false  # search for weights that refute the certificate, and write nothing if there are any
seed: 0  # for the split and the head
device: auto  # such as cpu or cuda:1; auto takes cuda where there is one
progress: true  # whether to show progress bars
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}  # the folder for the results
cache_dir: null  # where features and heads are cached; null is drss-dl in $XDG_CACHE_HOME or ~/.cache

keep:
  share: null  # keep at least this share of all samples, as headroom. auto keeps what updates need; null is 0 with an archive, else auto
  reserve: null  # also keep this share at random; null means 0.02 if a head is trained, else 0
  merge: null  # also replace the samples that stay inside the margin by means, for shift=group or regions; null does so in a regression
  archive: true  # write archive.safetensors, with which drss-dl update certifies again

head:
  dim: 10  # the width of the head's embedding; null trains no head
  epochs: auto  # how long the head is trained; auto is enough for 1,500 steps, and at least 10
  batch_size: 128  # for training the head
  lr: 1.0e-3  # the head's learning rate
  standardize: true  # whether it is trained on centred and scaled features, as it always is for a hub model
  weight_decay: 1.0e-2  # the head's weight decay

kernel:  # for a table's samples
  name: linear  # for a table: linear, rbf, polynomial or precomputed
  gamma: null  # γ; null means 1 over the number of features
  degree: 3  # of the polynomial kernel
  coef0: 1.0  # the polynomial kernel's constant

report:
  scales: [0.5, 2, 4]  # multiples of the shift that the report also certifies, with as much work again; [] saves that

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
        drss-dl train dataset=image_folder dataset.root=photos
        drss-dl train dataset=text dataset.path=questions.csv
        drss-dl train dataset=table dataset.path=data.csv
        drss-dl train dataset=table dataset.path=prices.csv loss=epsilon_insensitive
        drss-dl train dataset=embeddings dataset.path=x.npy dataset.labels=y.txt
        drss-dl train -m S=0.5,1,2,4 lam=10,100                   a sweep

      The settings that most runs need:

        dataset       the kind of input: image_folder, text, table, embeddings, or a built-in set
        S             how far the data may shift: at 1, each class may become half to twice as common
        output_dir    where the results go

      Choose with group=option:

      $APP_CONFIG_GROUPS
      Change any setting with key=value:

      $CONFIG
