accelerator: cpu  # +trainer.<name>=... adds any other argument of lightning.Trainer
devices: 1  # processes on each node
num_nodes: 1  # more than one needs torchrun or srun
strategy: auto  # DDP, when there are several processes
max_epochs: null
enable_progress_bar: true
