defaults:
  - _self_
  - controller: default

model: null  # a model.safetensors, or the folder of its run
to: null  # a .c file, which gets a .h beside it, or an .onnx file
precision: double  # or float
overwrite: false  # replace a file that is not an earlier export
