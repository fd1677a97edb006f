# @package _global_
# Each experiment as it is written.
