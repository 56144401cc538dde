_target_: torch.optim.AdamW
_partial_: true
lr: 0.01
weight_decay: 0.0  # `sarscore train` applies it to the mean network alone
