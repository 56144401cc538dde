name: 2sls
