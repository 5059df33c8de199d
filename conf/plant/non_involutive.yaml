name: NonInvolutive
