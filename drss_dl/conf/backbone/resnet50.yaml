name: resnet50  # any torchvision classifier
weights: null  # a state-dict file; null downloads torchvision's ImageNet weights
batch_size: 64
