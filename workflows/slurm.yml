# bids_hrf BIDS_DIR OUTPUT_DIR participant --use-plugin workflows/slurm.yml
# Every node must see the data, the output and the work folder at the same paths.
# Each job asks for its own memory and cores; add your partition and account here.
plugin: SLURM
plugin_args:
  sbatch_args: --time=01:00:00
  max_jobs: 100
