name: wandb
mode: ${oc.env:WANDB_MODE,online} # Or offline, to upload later with `wandb sync`.
project: ${oc.env:WANDB_PROJECT,oodlo}
entity: ${oc.env:WANDB_ENTITY,null}
tags: []
notes: null
log_weights: false # Upload each member's weights as an artifact.
