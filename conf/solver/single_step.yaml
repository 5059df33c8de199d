name: single_step
