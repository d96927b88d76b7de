"""When a study is done: a confidence, a cost, or a guarantee."""
