# In Slurm jobs, one for each worker.
defaults: [_runner, _self_]
_target_: hbench.runners.SlurmRunner
workers: 2
cores: 4              # for each worker
memory: 16GB
gpus_per_worker: 0
walltime: "04:00:00"
partition: null
account: null
directives: []        # more options for sbatch, such as --qos=short
prologue: []          # shell lines to run first, such as module load cuda
host: null            # this machine, as the workers reach it; default: its name
interface: null       # or its network interface, such as ib0
log_dir: outputs/slurm  # on a disk that the nodes share
wait_s: 3600          # how long to go without any worker
