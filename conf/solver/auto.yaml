name: auto
patience: null  # Lightning stops after so many epochs without gain
batch_size: null  # windows in one of Lightning's batches, over all ranks
