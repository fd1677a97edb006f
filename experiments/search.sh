#!/usr/bin/env bash
# The search behind preset=recommended, from the top of the checkout. Arguments are further overrides.
set -euo pipefail
more=("$@")
try() { oodlo run -m --config-dir experiments/conf experiment=search "$@" "${more[@]}"; }

try split=plain
try split.seed=0,1
try loss.beta=0.2,1 loss.margin=0.4,1.2
try recipe.ood_batch_size=100
try trunk.branch_depth=1,2

# For about the cost of four networks of eight epochs.
try trunk.branch_depth=1 trainer.max_epochs=28 loss=margin_entropy,cross_entropy split.seed=0,1
try trunk.branch_depth=1 trainer.max_epochs=28 split=plain
try split=single trainer.max_epochs=32 split.seed=0,1

try split=plain,random 'detector.score=entropy,{name:balanced,_target_:experiments.search.balanced_score}'
try detector=hybrid detector.features.knee=1,1.64,2 detector.features.weight=1,3
try detector=paper,hybrid detector.epsilon=0.002
