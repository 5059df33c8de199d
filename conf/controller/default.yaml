bandwidth: null  # in rad/s, or auto, which is the default unless poles, Q or R are set
poles: null  # such as [-2+1j,-2-1j], with one list for each input
Q: null  # LQR weights on z, in place of poles
R: null  # LQR weights on v
setpoint: null  # a state, or a value for each logged output
integral: null  # true adds integral action, and takes one more pole a chain
dt: null  # design for an input that is held this long
limits: null  # [low,high]
observer: null  # true or a bandwidth: run a model of y alone on samples of y
