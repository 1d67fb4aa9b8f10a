kind: table
path: ???  # LIBSVM, CSV, TSV or NPZ; text may be compressed
label: label  # columns go by name, or by position from 0
weight: null
group: null  # for shift=group; "qid" in a LIBSVM file
id: null
ignore: []
header: null  # true or false, where the file leaves it in doubt
decimal: null  # point or comma, likewise
split: null  # such as [6,2,2]; null certifies every row
