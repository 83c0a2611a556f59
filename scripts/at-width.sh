#!/usr/bin/env bash
# at-width.sh BITS COMMAND...: runs a command as on an x86-64 processor with vectors of 128, 256 or 512 bits.
# Each width rounds in its own way. Without AVX-512, 512 gives our kernels' shapes for it, in split vectors.
set -euo pipefail

export FENICSUQ_VECTOR_BITS=$1
# NumPy's names for AVX-512 and for AVX2, since version 2.4 and before it.
wide="X86_V4 AVX512_ICL AVX512_SPR AVX512F AVX512CD AVX512_SKX AVX512_CLX AVX512_CNL"
middle="X86_V3 AVX F16C FMA3 AVX2"
case $1 in
128)
    export NUMBA_CPU_NAME=x86-64-v2 NUMBA_CPU_FEATURES="" OPENBLAS_CORETYPE=Nehalem
    export NPY_DISABLE_CPU_FEATURES="$middle $wide" GLIBC_TUNABLES=glibc.cpu.hwcaps=-FMA,-FMA4,-AVX2
    ;;
256)
    export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES="" OPENBLAS_CORETYPE=Haswell
    export NPY_DISABLE_CPU_FEATURES=$wide
    ;;
512)
    grep -qw avx512f /proc/cpuinfo || echo "at-width: without AVX-512, NumPy and OpenBLAS keep their own width" >&2
    ;;
*)
    echo "at-width: the width must be 128, 256 or 512, not $1" >&2
    exit 2
    ;;
esac
# Cached arrays hold the rounding of the width that made them.
export FENICSUQ_CACHE=${FENICSUQ_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/fenicsuq}/$1-bits
exec "${@:2}"
