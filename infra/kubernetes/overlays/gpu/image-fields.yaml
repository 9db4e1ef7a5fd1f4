# A version's record names its image, so that variable follows an overlay's `images` too.
images:
  - kind: CronJob
    path: spec/jobTemplate/spec/template/spec/containers[]/env[]/value
