name: file
path: null  # a file, a list of files, a folder or a glob; files with different signals are joined
inputs: null  # column names, such as [torque]
states: null  # such as [pos,vel]
outputs: null  # beside the states, or in their place
time: null  # the column of time stamps; by default, each signal's own clock
dt: null  # the sampling interval in seconds, in place of time
run: null  # a column that numbers the runs
angles: null  # wrapped angles, such as [pos]; by default they are detected
time_unit: null  # s, ms, us, ns, min, h or d
decimal: null  # . or ,
encoding: null  # of a text file
sheet: null  # of a workbook
split: 0.2  # the share held out from the fit; 0 fits it all
test: null  # other files to validate on, in place of a split
stream: false  # read one file at a time, and hold out the last
