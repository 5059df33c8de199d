defaults:
  - submitit_slurm

timeout_min: 60
cpus_per_task: 2
mem_gb: 8
array_parallelism: 64
