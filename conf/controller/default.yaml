# Every pole at a bandwidth that is chosen from the data, unless an option sets the gain.
{}
