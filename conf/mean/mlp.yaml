_target_: sarscore.training.MLP
hidden: [32, 32]
activation: silu  # silu, relu, tanh, gelu
dropout: 0.0
seed: ${oc.select:seed,0}
