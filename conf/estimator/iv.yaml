name: iv
