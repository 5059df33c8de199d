# Polynomial, trigonometric and friction terms, chosen from the data.
{}
