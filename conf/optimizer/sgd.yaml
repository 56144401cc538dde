_target_: torch.optim.SGD
_partial_: true
lr: 0.02
momentum: 0.9
weight_decay: 0.0  # `sarscore train` applies it to the mean network alone
