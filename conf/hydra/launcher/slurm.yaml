# One Slurm job for each run of a sweep: learn-lu -m hydra/launcher=slurm seed=0,1,2
defaults:
  - submitit_slurm

timeout_min: 120
cpus_per_task: 4
mem_gb: 16
gpus_per_node: null
partition: null
array_parallelism: 16
