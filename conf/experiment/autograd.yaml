# @package _global_
# The paper's z = D(x) K with a network: D(x) holds its Lie derivatives, by autograd along a learned drift.
defaults:
  - override /dictionary: mlp

form: lie
