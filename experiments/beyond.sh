#!/usr/bin/env bash
# The rows that docs/beyond.md adds to experiment=main_table_cpu. Arguments are further overrides.
set -euo pipefail
more=("$@")
add() { oodlo run experiment=main_table_cpu "$@" "${more[@]}"; }

add split=random detector=paper,hybrid trunk.branch_depth=1,2
add split=random detector=hybrid preset=recommended
