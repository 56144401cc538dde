name: sem
