kind: table
path: null  # CSV or other text, xlsx, Parquet, ARFF, LIBSVM, NPZ or .npy; it may be compressed
label: null  # the column with the labels; null takes one named like a label. Columns go by name, or by position from 0
weight: null  # the column with the nominal weights
group: null  # the column with the groups, or a list such as [sex,label] for each combination; null uses the labels
id: auto  # the column that names the rows; auto takes one called id, and false numbers them
na_classes: null  # labels such as NA that are classes; [] leaves their rows out
ignore: []  # columns to leave out
include: []  # columns to use, although they look like ids or free text
categorical: []  # columns of numbers that stand for categories
scale: auto  # whether to standardise the numbers; auto does so for columns, and not for a matrix
header: null  # true or false, where the file leaves it in doubt
decimal: null  # point or comma; null finds out
encoding: null  # such as cp1252, for a file that is not UTF-8 and has no byte-order mark
sheet: null  # the sheet to read, if a workbook has several
array: null  # the array or list column with the features, if that is in doubt
labels: null  # a file of labels, if the table has none
quotes: null  # true if quotes enclose cells, false if they are just characters, single or backslash; null finds out
split: auto  # auto takes a column called split, if there is one; or shares such as [8,1,1], a column, or null to certify every sample
test: null  # a test set of your own, in place of a drawn one
