version: 1
disable_existing_loggers: false
formatters:
  timed:
    format: "[%(asctime)s] %(message)s"
handlers:
  console:
    class: logging.StreamHandler
    stream: ext://sys.stderr
  file:
    class: logging.FileHandler
    formatter: timed
    encoding: utf-8
    filename: ${hydra.runtime.output_dir}/${hydra.job.name}.log
root:
  level: WARNING
  handlers: [console, file]
loggers:
  oodlo:
    level: INFO
  # The terminal gets a failure's message, and the log its traceback too.
  oodlo.traceback:
    handlers: [file]
    propagate: false
