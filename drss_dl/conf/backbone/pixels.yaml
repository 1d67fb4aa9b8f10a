name: pixels  # the normalised pixels themselves, so nothing is downloaded
weights: null
batch_size: 256
precision: fp32
