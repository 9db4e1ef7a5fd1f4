"""Each gate's plain name, and the question that it asks."""

OWN = {
    "gross_faults": (
        "Stops gross faults",
        "On every series of every service, does it stop a change ten times beyond its history?",
    ),
    "recall": ("Catches faults", "Does it stop enough of the releases labelled faulty?"),
    "injected_recall": ("Catches injected faults", "Does it stop enough synthetic faults?"),
    "false_rollback_rate": ("Spares healthy releases", "Does it pass those labelled normal?"),
    "alarm_rate": ("Raises few alarms", "Is it quiet where nothing is known to be wrong?"),
    "window_alarm_rate": ("Spares quiet times", "Is it quiet when nothing is being released?"),
    "launch_alarm_rate": ("Spares harmless changes", "Does it pass synthetic harmless changes?"),
    "auprc": ("Tells bad from good", "Does it score faults above healthy cases, beyond luck?"),
    "range_f1": ("Finds incidents", "Do its alarms cover the incidents, and little else?"),
    "comparable_with_champion": ("Can be compared", "Can the champion score the same data?"),
    "false_rollbacks_brought_back": (
        "Repeats no known mistake",
        "Does it pass the releases that people said were wrongly stopped?",
    ),
}
RIVALS = {"champion": "the champion", "built_in": "the built-in judge"}
COST = "cost"


def named(gate: str) -> tuple[str, str]:
    """A gate that only a stored review knows keeps its own name."""
    own, _, rival = gate.partition("_against_")
    title, question = OWN.get(own, (own.replace("_", " ").capitalize(), ""))
    if not rival:
        return title, question
    other = RIVALS.get(rival, rival.replace("_", " "))
    if own == COST:
        question = "On the same cases, do its missed faults and false rollbacks cost no more?"
        return f"Costs no more than {other}", question
    return f"{title} as well as {other}", "On the same cases, is any loss within the margin?"
