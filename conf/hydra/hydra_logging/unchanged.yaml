# Leave logging as the calling program has set it up.
version: 1
incremental: true
root: {}
