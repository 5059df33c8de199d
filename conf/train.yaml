# Each group is a folder of presets. kgfl train --help lists every option, with its default.
defaults:
  - _self_
  - plant: van_der_pol
  - data: simulated
  - dictionary: auto
  - dictionary@phi: auto
  - dictionary@theta: auto
  - dictionary@gamma: auto
  - solver: auto
  - trainer: cpu
  - controller: default
  - experiment: null
