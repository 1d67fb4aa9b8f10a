name: sentence-transformers/all-MiniLM-L6-v2  # any text model of the hub, or a folder with one
weights: null
batch_size: 64
precision: fp32
