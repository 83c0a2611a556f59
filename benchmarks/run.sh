#!/usr/bin/env bash
# Runs the named benchmarks, or all of them, one after the other. Leave the machine alone meanwhile.
set -euo pipefail
cd "$(dirname "$0")"
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
[ $# -gt 0 ] || set -- start_up driver planner two_ranks qmcpy_peer against_h_mlmc heat_exchanger rare_beam \
    linear_samples any_model slope_per_sample collapse beam_kernels fields site_data skipping_levels \
    darcy_samples darcy_block_ldu agglomeration shared_sample spe10 many_hosts against_release
failed=()
for name in "$@"; do
    printf '\n== %s, after %d s\n' "$name" "$SECONDS"
    case "$name" in
        spe10) mpirun -n 2 python spe10.py ;;
        qmcpy_peer) python qmcpy_peer.py beam --seeds 2 --really 2.8e-6 ;;
        against_h_mlmc) python against_h_mlmc.py beam --seeds 3 --tol 2e-6 ;;
        shared_sample) python shared_sample.py 4 1 8 ;;
        *) python "$name.py" ;;
    esac || failed+=("$name")
done
printf '\nEnded after %d s%s\n' "$SECONDS" "${failed[*]:+; these failed: ${failed[*]}}"
[ ${#failed[@]} -eq 0 ]
