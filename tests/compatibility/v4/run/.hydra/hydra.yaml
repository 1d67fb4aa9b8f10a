hydra:
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  launcher:
    _target_: hydra._internal.core_plugins.basic_launcher.BasicLauncher
  sweeper:
    _target_: hydra._internal.core_plugins.basic_sweeper.BasicSweeper
    max_batch_size: null
    params: null
  help:
    app_name: ${hydra.job.name}
    header: '${hydra.help.app_name} is powered by Hydra.

      '
    footer: 'Powered by Hydra (https://hydra.cc)

      Use --hydra-help to view Hydra specific help

      '
    template: "Fine-tune, solve the last layer, and certify the samples that no covered\
      \ shift will need.\n\n  drss-dl train                                      \
      \       the offline demonstration\n  drss-dl train dataset=cifar10_airplane_auto\
      \               the paper's experiment\n  drss-dl train dataset=image_folder\
      \ dataset.root=photos shift=box S=0.2\n  drss-dl train dataset=text dataset.path=questions.csv\n\
      \  drss-dl train dataset=table dataset.path=data.csv audit=true\n  drss-dl train\
      \ dataset=embeddings dataset.path=x.npy dataset.labels=y.txt\n  drss-dl train\
      \ -m S=0.5,1,2,4 lam=10,100                   a sweep\n\nThe settings that most\
      \ runs need:\n\n  dataset       the kind of input: image_folder, text, table,\
      \ embeddings, or a built-in set\n  shift         how the data may change: group\
      \ (the classes' shares), regions (kinds of input),\n                box (each\
      \ sample's weight), l1_ball or l2_ball (a total change of weights)\n  S    \
      \         how far it may change. For group and regions, S=1 means half to twice\
      \ as common\n  lam           the strength of the penalty. auto picks it on held-out\
      \ data\n  class_weight  balanced lets a rare class count as much as a common\
      \ one\n  keep.share    keep at least this share of the samples, so that more\
      \ refits can be proven\n  keep.merge    true saves far more on noisy data, by\
      \ merging samples into their means\n  output_dir    where the results go\n\n\
      Choose with group=option:\n\n$APP_CONFIG_GROUPS\nChange any setting with key=value:\n\
      \n$CONFIG\n"
  hydra_help:
    template: 'Hydra (${hydra.runtime.version})

      See https://hydra.cc for more info.


      == Flags ==

      $FLAGS_HELP


      == Configuration groups ==

      Compose your configuration from those groups (For example, append hydra/job_logging=disabled
      to command line)


      $HYDRA_CONFIG_GROUPS


      Use ''--cfg hydra'' to Show the Hydra config.

      '
    hydra_help: ???
  hydra_logging:
    version: 1
    formatters:
      simple:
        format: '[%(asctime)s][HYDRA] %(message)s'
    handlers:
      console:
        class: logging.StreamHandler
        formatter: simple
        stream: ext://sys.stdout
    root:
      level: INFO
      handlers:
      - console
    loggers:
      logging_example:
        level: DEBUG
    disable_existing_loggers: false
  job_logging:
    version: 1
    formatters:
      simple:
        format: '%(message)s'
    handlers:
      console:
        class: logging.StreamHandler
        formatter: simple
        stream: ext://sys.stdout
      file:
        class: logging.FileHandler
        formatter: simple
        filename: ${hydra.runtime.output_dir}/${hydra.job.name}.log
        delay: true
    root:
      level: INFO
      handlers:
      - console
    disable_existing_loggers: false
  env: {}
  mode: RUN
  searchpath: []
  callbacks:
    sweep_summary:
      _target_: drss_dl.app.sweep.SweepSummary
  output_subdir: null
  overrides:
    hydra:
    - hydra.mode=RUN
    task:
    - dataset=table
    - dataset.path=data.csv
    - dataset.split=[6,2,2]
    - multi_class=ovo
    - shift=group
    - S=0.1
    - keep.merge=true
    - keep.share=0.3
    - report.scales=[]
    - output_dir=run
  job:
    name: train
    chdir: null
    override_dirname: S=0.1,dataset.path=data.csv,dataset.split=[6,2,2],dataset=table,keep.merge=true,keep.share=0.3,multi_class=ovo,output_dir=run,report.scales=[],shift=group
    id: ???
    num: ???
    config_name: train
    env_set: {}
    env_copy: []
    config:
      override_dirname:
        kv_sep: '='
        item_sep: ','
        exclude_keys: []
  runtime:
    version: 1.3.8
    version_base: '1.3'
    cwd: /tmp/fixtures/v4
    config_sources:
    - path: hydra.conf
      schema: pkg
      provider: hydra
    - path: drss_dl.conf
      schema: pkg
      provider: main
    - path: ''
      schema: structured
      provider: schema
    output_dir: /tmp/fixtures/v4/run
    choices:
      dataset: table
      shift: group
      backbone: resnet50
      hydra/env: default
      hydra/callbacks: null
      hydra/job_logging: default
      hydra/hydra_logging: default
      hydra/hydra_help: default
      hydra/help: default
      hydra/sweeper: basic
      hydra/launcher: basic
      hydra/output: default
  verbose: false
