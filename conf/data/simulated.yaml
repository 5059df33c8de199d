name: simulated
runs: null  # by default the plant's own number
steps: null  # in each run
dt: 0.01  # in seconds
hold: 1  # steps for which each random input lasts
noise: 0.0  # standard deviation of the sensors' noise
output: false  # log the plant's output y beside the states
states: true  # false logs y alone
