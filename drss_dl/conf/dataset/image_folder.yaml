kind: images
root: ???  # holds <class>/ folders, or train/<class>/
classes: null  # all
path: null  # in place of class folders: a table of image paths, or Parquet with image bytes
image: null  # that table's column of images; null finds it
label: null  # likewise
weight: null
group: null
id: null
split: [6, 2, 2]  # train, validation, test; null certifies every image
image_size: 224  # a hub model uses its own
source:
  _target_: drss_dl.data.folders.image_folder
  root: ${dataset.root}
  classes: ${dataset.classes}
