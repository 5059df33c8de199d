defaults:
  - _self_
  - controller: default
