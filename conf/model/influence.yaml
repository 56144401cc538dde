name: influence
covariates: null  # the terms that each unit's lambda depends on
