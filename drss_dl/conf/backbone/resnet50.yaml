name: resnet50  # any torchvision classifier, or timm/<name>
weights: null  # a state-dict file; null downloads torchvision's ImageNet weights
batch_size: 64
precision: fp32  # or bf16, which is faster where the hardware has it
