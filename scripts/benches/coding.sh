# The erasure code's time per packet, beside that of reed-solomon-simd in the same run.
# shellcheck shell=bash

echo
"$(program sidekick-coding coding)" --bench
