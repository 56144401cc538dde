# A choice of its own, so that hydra/job_logging=disabled and the like replace all of it.
defaults:
  - default
  - _self_

root:
  level: WARNING
loggers:
  sarscore:
    level: INFO
  __main__:  # a script of your own on these configs
    level: INFO
handlers:
  file:
    encoding: utf-8
formatters:
  simple:
    format: "%(levelname)s: %(message)s"
