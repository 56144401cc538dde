name: inward_outward
covariates: null  # the terms that each unit's receptivity and influence depend on
