hidden: [32, 32]
activation: tanh
