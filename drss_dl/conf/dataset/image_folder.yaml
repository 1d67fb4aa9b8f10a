kind: images
root: ???  # holds <class>/ folders, or train/<class>/
classes: null  # all
split: [6, 2, 2]  # train, validation, test; null certifies every image
image_size: 224
source:
  _target_: drss_dl.sources.images.folders.image_folder
  root: ${dataset.root}
  classes: ${dataset.classes}
