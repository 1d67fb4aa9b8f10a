_target_: drss_dl.L2Ball
radius: ${S}  # the most that the weights change, in Euclidean norm
