name: pixels  # the normalised pixels themselves, so nothing is downloaded
weights: null  # pixels need none
batch_size: 256  # inputs in one pass
precision: fp32  # fp32 or bf16
