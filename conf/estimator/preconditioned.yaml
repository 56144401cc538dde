name: preconditioned
