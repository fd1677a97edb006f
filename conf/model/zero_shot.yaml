# The network of preset=zero_shot.
_target_: oodlo.networks.ZeroShot
architecture: google/siglip-base-patch16-224 # A CLIP or a SigLIP of the Hugging Face hub, or a folder with one.
revision: null
weights: default
prompt: "a photo of a {}" # Each class's name takes the place of the braces, with spaces for underscores.
class_names: null # Real names for the prompts, in the order of the data's classes, or a file with one on each line.
negatives: null # For detector=neglabel, a file with a candidate word on each line.
