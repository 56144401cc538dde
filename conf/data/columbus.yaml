defaults:
  - file
  - _self_

example: columbus
id: id
