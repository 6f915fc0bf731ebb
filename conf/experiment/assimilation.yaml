# @package _global_
# An ensemble filter on the reference twin: a model at 64² observes a truth at 256².
defaults:
  - twin_full

name: assimilation
task: assimilation
