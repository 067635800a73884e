#!/usr/bin/env bash
# One participant a job, all writing to one folder. For 40 participants:
#   job=$(sbatch --parsable --array=1-40 workflows/job_array.sh BIDS_DIR OUTPUT_DIR)
#   sbatch --dependency=afterany:$job --mem=4G --wrap "bids_hrf BIDS_DIR OUTPUT_DIR group"
# Further arguments go to bids_hrf, which takes its cores and memory from the allocation.
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=01:00:00
set -euo pipefail
folders=("$1"/sub-*/)
label=$(basename "${folders[SLURM_ARRAY_TASK_ID - 1]}")
exec bids_hrf "$1" "$2" participant --participant-label "$label" "${@:3}"
