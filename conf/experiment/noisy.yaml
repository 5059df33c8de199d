# @package _global_
data:
  noise: 0.01
  hold: 10
