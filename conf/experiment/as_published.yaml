# @package _global_
# The paper's own choices: z = D(x) K, every term kept, forward differences and Algorithm 1.
defaults:
  - override /dictionary: hermite
  - override /solver: iterative

dictionary:
  order: 2
form: lie
sparse: false
scheme: forward
