output_dir: null  # by default a new folder under runs/
overwrite: false  # replace an earlier run in output_dir
seed: 0
experiments: null  # some of van_der_pol, six_state, output_feedback, dictionary_order, data_size, sampling_interval, example1
quick: false  # cut each experiment down to seconds
