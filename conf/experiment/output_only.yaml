# @package _global_
data:
  states: false
