order: null  # Hermite polynomials of this degree in each state
total_degree: false  # order bounds the sum of the degrees instead
functions: null  # formulas, such as [sin(pos),sign(vel)]
hidden: null  # an MLP with these layers, such as [32,32]
activation: tanh  # or sin
