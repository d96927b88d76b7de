from rs_gym.experiments import Report, bench

mine = {
    "name": "four arms",
    "env": "OnlineBandit-v0",
    "settings": {"n_alternatives": 4, "budget": 20},
}
print(bench("report", suite="none", problems=[mine | {"episodes": 500}], agents=["kg"]))

report = Report.load("report")
report.to_dataframe()  # a row per problem and agent
report.results("four arms")  # the episodes that all played, as from rs_gym.evaluate
