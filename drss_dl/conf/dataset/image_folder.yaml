kind: images
root: null  # holds <class>/ folders, or train/<class>/
classes: null  # such as [cat,dog]; null for all
path: null  # in place of class folders: a table of image paths, or Parquet with image bytes
image: null  # that table's column of images; null finds it
label: null  # that table's column of labels; null finds it
weight: null
group: null
id: auto  # the column that names the rows; auto takes one called id, and false numbers them
na_classes: null  # labels such as NA that are classes; [] leaves their rows out
encoding: null  # of a table or a file of labels, such as cp1252
quotes: null
split: auto  # auto takes a column called split, if there is one; or shares such as [8,1,1], a column, or null to certify every sample
test: null
image_size: 224  # images are resized to this square, without cropping; a hub model uses its own
