name: gs2sls
