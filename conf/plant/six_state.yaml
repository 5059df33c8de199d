name: SixState
seed: ${seed}  # draws the coefficients
coefficients: null  # ten numbers, in place of a draw
