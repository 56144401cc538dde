"""One fit over several processes: parts → ids → links → the sample → the ordinary estimators, on shards."""
