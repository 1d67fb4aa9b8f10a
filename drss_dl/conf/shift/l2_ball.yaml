name: l2_ball
radius: null  # the most that the weights change, in Euclidean norm; null means S
