#!/usr/bin/env bash
# The searches behind the presets from scratch, from the top of the checkout. Arguments are further overrides.
set -euo pipefail
more=("$@")
try() { oodlo run -m --config-dir experiments/conf experiment="${task:-search}" "$@" "${more[@]}"; }

# preset=recommended
try split=plain
try split.seed=0,1
try loss.beta=0.2,1 loss.margin=0.4,1.2
try recipe.ood_batch_size=100
try trunk.branch_depth=1,2
try trunk.branch_depth=1 trainer.max_epochs=28 loss=margin_entropy,cross_entropy split.seed=0,1
try trunk.branch_depth=1 trainer.max_epochs=28 split=plain
try split=single trainer.max_epochs=32 split.seed=0,1
try split=plain,random 'detector.score=entropy,{name:balanced,_target_:experiments.search.balanced_score}'
try detector=hybrid detector.features.knee=1,1.64,2 detector.features.weight=1,3
try detector=paper,hybrid detector.epsilon=0.002

# preset=scratch. Every network keeps its last epoch.
more+=(ood.validation=null trainer.check_val_every_n_epoch=100)
one=(split=single trainer.max_epochs=12)
adamw=(optimizer=adamw recipe.learning_rate=0.01 recipe.weight_decay=0.1 schedule=one_cycle)
aids=("${adamw[@]}" recipe.feature_norm=0.1)
try split=single trainer.max_epochs=12,24
try split=single turns=head,classes recipe.batch_size=32 trainer.max_epochs=6
try trunk.branch_depth=1 trainer.max_epochs=9 loss=cross_entropy,uniform
try "${one[@]}" recipe.logit_norm=0.1
try "${one[@]}" recipe.feature_norm=0.1
try "${one[@]}" recipe.average_decay=0.99
try "${one[@]}" augmentation=cutout augmentation.cutout=0.3
try "${one[@]}" augmentation=rand
try "${one[@]}" schedule=one_cycle recipe.learning_rate=0.2
try "${one[@]}" "${adamw[@]}"
try "${one[@]}" "${aids[@]}" data.crop_padding=1,4
try "${one[@]}" "${aids[@]}" detector=guarded '~detector.epsilon' detector.knees.typicality=1.64,2,2.5,3
try "${aids[@]}" split=plain split.k=3 trainer.max_epochs=4
try "${aids[@]}" trunk.branch_depth=0 split.k=8 trainer.max_epochs=12 loss=cross_entropy
try "${aids[@]}" trunk.branch_depth=0 split.k=8 trainer.max_epochs=12 loss=margin_each loss.beta=0.1
if [ -f mixtures.npz ]; then # From `python -m experiments.search DATA_ROOT mixtures.npz`.
    try "${one[@]}" "${aids[@]}" loss=uniform loss.beta=0.2 outliers.path=mixtures.npz
fi
task=search_100
try split=single trainer.max_epochs=20
try "${aids[@]}" split=single trainer.max_epochs=20
try "${aids[@]}" trunk.branch_depth=0 trainer.max_epochs=20 loss=uniform
