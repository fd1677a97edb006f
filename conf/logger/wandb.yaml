name: wandb
mode: ${oc.env:WANDB_MODE,null} # online, offline or disabled. With null, as `wandb online` or `wandb offline` left it.
project: ${oc.env:WANDB_PROJECT,oodlo}
entity: ${oc.env:WANDB_ENTITY,null}
tags: [] # With none, those of WANDB_TAGS. Each experiment that asks for a run is added.
group: ${oc.env:WANDB_RUN_GROUP,null} # With null, the run's `name`, or else its ensemble's folder.
notes: null
log_weights: false # Upload each member's weights as an artifact.
log_bundle: false # Have `oodlo export` upload the bundle as an artifact.
