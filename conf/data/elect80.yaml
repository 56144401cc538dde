defaults:
  - file
  - _self_

example: elect80
id: id
