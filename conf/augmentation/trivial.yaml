# TrivialAugment (Müller and Hutter, 2021). Any other transform of torchvision works in the same way.
_target_: torchvision.transforms.v2.TrivialAugmentWide
