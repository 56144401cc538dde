name: groups
smallest: 2
largest: 15
normalize: row
