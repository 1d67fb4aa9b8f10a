kind: images
root: ???  # holds <class>/ folders, or train/<class>/
classes: null  # such as [cat,dog]; null for all
path: null  # in place of class folders: a table of image paths, or Parquet with image bytes
image: null  # that table's column of images; null finds it
label: null  # that table's column of labels; null finds it
weight: null
group: null
id: null
split: [6, 2, 2]  # shares for training, validation and test; null certifies every sample
test: null
image_size: 224  # images are resized to this square, without cropping; a hub model uses its own
source:
  _target_: drss_dl.data.folders.image_folder
  root: ${dataset.root}
  classes: ${dataset.classes}
