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

output_dir: null  # by default a new folder under runs/
overwrite: false  # replace an earlier run in output_dir
resume: false  # go on with an interrupted run in output_dir
seed: 0  # of the simulated data and of an MLP's first weights
horizon: 50  # samples between restarts, in the second of the two free runs

relative_degree: null  # such as 2, or [3,1] with two inputs
operating_point: null  # the state to steer to, such as [0,0]
form: null  # rows, or lie for the paper's z = D(x) K
sparse: null  # false keeps every term of theta and gamma
window: null  # intervals that the residual is averaged over
hold: null  # held or smooth: the input between samples
delay: null  # of the input, in samples
scheme: null  # trapezoid, or forward for the paper's differences
