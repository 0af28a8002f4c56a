# One Slurm task for each job. Needs the `slurm` extra; add hydra.launcher.partition=... if your site wants it.
defaults:
  - submitit_slurm
  - _self_

timeout_min: 30
cpus_per_task: ${threads}
mem_gb: 3
array_parallelism: 64
max_num_timeout: 3  # a job that runs out of time is queued again, and resumes from its checkpoint
