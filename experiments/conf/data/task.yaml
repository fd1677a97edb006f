name: task
_target_: experiments.tasks.with_unseen_classes
source: ???
known: ???
unseen: ???
draw: 0
