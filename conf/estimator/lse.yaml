name: lse
