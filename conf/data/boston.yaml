defaults:
  - file
  - _self_

example: boston
id: id
