#!/usr/bin/env bash
# The rows that experiments.detection.quality adds to experiment=main_table size=cpu. Arguments are further overrides.
set -euo pipefail
more=("$@")
add() { oodlo run experiment=main_table size=cpu "$@" "${more[@]}"; }

add split=random detector=paper,hybrid trunk.branch_depth=1,2
add split=random detector=hybrid preset=recommended
add split=single detector=guarded preset=scratch
add split=plain split.k=3 epoch_factor=2 detector=guarded preset=scratch
