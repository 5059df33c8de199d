defaults:
  - train
  - _self_
  - override plant: warped_pendulum
