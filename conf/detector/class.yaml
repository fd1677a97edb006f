# Any class of your own or of pytorch-ood, with its options as +detector.KEY=VALUE.
name: custom
_target_: ???
