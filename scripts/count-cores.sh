#!/bin/sh
# Prints how many physical cores this process may use.
usable=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc)
physical=$(lscpu -p=socket,core 2>&- | grep -v '^#' | sort -u | wc -l)
if [ "$physical" -gt 0 ] && [ "$physical" -lt "$usable" ]; then echo "$physical"; else echo "$usable"; fi
