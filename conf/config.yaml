# Types and defaults are in learn_lu/pipeline/config.py, and docs/configuration.md explains them.
defaults:
  - schema
  - model: thermal_shallow_water
  - transport: tensor
  - noise: hybrid
  - compute: local
  - _self_
  - experiment: twin
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  job:
    name: learn-lu
    chdir: false
  help:
    app_name: learn-lu
    template: |
      Learn location uncertainty from forecast pairs, and verify the ensembles that it makes.

        learn-lu [GROUP=OPTION ...] [KEY=VALUE ...]   one run; with nothing, the twin experiment
        learn-lu -m KEY=VALUE,VALUE ...               a sweep
        learn-lu inspect FILE                         what is understood of a file
        learn-lu compare SWEEP_DIR                    one table and one page for a sweep
        learn-lu doctor                               check and time this machine's fast paths
        learn-lu build-library FOLDER                 the library that a C or Fortran model calls

      Groups:

      $APP_CONFIG_GROUPS
      Keys and their values:

      $CONFIG
