name: improved
