name: Pendulum
