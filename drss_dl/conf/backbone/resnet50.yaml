name: resnet50  # any torchvision classifier, timm/<name>, or a hub id such as facebook/dinov2-small
weights: null  # a state-dict file; null downloads torchvision's ImageNet weights
batch_size: 64  # inputs in one pass
precision: fp32  # fp32, or bf16, which is faster where the hardware has it and far slower elsewhere
