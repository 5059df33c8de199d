# Every pole at a bandwidth that is chosen from the data, unless an option sets the gain.
# kgfl export then adds no memory that the model does not need.
{}
