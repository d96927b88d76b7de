"""What headings usually mean, and the words that stand for yes, no and missing."""

import re


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


NAMES = _set(
    "alternative name design option arm variant variation treatment system algorithm algo model "
    "method variety genotype gen cultivar hybrid policy agent strategy prompt candidate config "
    "configuration classifier scenario"
)
# These are alternatives themselves, and so is a "treatment" beside one of them.
CONTROLS = _set("control baseline placebo")
SETTINGS = _set(
    "lr learningrate batchsize dropout momentum weightdecay wd optimizer optimiser activation "
    "layers depth maxdepth width hidden units kernel gamma alpha lambda epsilon nestimators "
    "scheduler price dose temperature temp threshold"
)
PARAMETER_PREFIXES = _set("param params config hp hparam hparams")  # of a tuner's columns
RESULTS = _set("value result score reward return outcome response yield")
# These are results too, but a table may well have others beside them.
MEASURES = _set(
    "accuracy acc auc f1 precision recall loss error rmse mae mse revenue profit sales cost "
    "latency time duration runtime throughput objective metric fitness passed pass success "
    "converted correct solved clicked won rating"
)
REMARKS = _set("note notes remark remarks comment comments description")
SUMMARIES = _set("total sum mean average avg grandtotal median overall")

COUNTERS = _set(
    "id uid uuid seed index idx year timestamp date datetime randomstate "
    "# no nr num number row col column run trial rep repl replicate replication repeat repetition "
    "fold split resample step timestep epoch iter iteration episode round sample obs observation "
    "day week month plot batch attempt rank order"
)
BLOCKS = _set(
    "block site env environment location loc field farm county season dataset task benchmark "
    "question item problem instance subject patient user participant game"
)
BOOKKEEPING = COUNTERS | BLOCKS

FREQUENCIES = _set("n count freq frequency")
TRIALS = FREQUENCIES | _set(
    "rounds trials visitors visits impressions users sessions attempts views sent samples total "
    "runs games recipients"
)
SUCCESSES = _set(
    "successes success conversions converted clicks wins correct passed hits orders purchases "
    "signups opens opened"
)
FAILURES = _set("failures failure failed losses misses")
RATES = _set("rate ctr cvr proportion")
RUNNING = _set("cumulative cum cumul running todate")
MEANS = _set("mean average avg")
DEVIATIONS = _set("sd std stdev stddev deviation")
STANDARD_ERRORS = _set("se sem stderr standarderror stderror")
VARIANCES = _set("var variance")
SPREADS = DEVIATIONS | STANDARD_ERRORS | VARIANCES

MISSING = _set("na n/a n.a. nan #n/a #na #nv null none <na>") | {""}
YES_NO = [
    dict(zip(pair.split("/"), (1.0, 0.0), strict=True))
    for pair in _set(
        "true/false yes/no y/n t/f pass/fail passed/failed success/failure wahr/falsch vrai/faux "
        "verdadero/falso ja/nein oui/non"
    )
]


def words_of(heading: str) -> list[str]:
    """Return a heading's words in lower case, cut at punctuation, capitals and digits.

    >>> words_of("meanTest_score2"), words_of("F1 (%)")
    (['mean', 'test', 'score', '2'], ['f1'])
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return re.findall(r"\bf1(?!\d)|[^\W\d_]+|\d+|#", spaced.casefold().replace("_", " "))


def is_percent(heading: str) -> bool:
    """Return whether a heading says that its numbers are percentages."""
    return "%" in heading or not {"pct", "percent", "percentage"}.isdisjoint(words_of(heading))
