name: sentence-transformers/all-MiniLM-L6-v2  # any text model of the hub, or a folder with one
weights: null  # a folder with the model, in place of the hub
prompt: null  # goes before every text, such as 'query: ' for e5; null is the model's own
batch_size: 64  # inputs in one pass
precision: fp32  # fp32, or bf16, which is faster where the hardware has it
