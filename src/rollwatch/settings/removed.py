"""Settings that an earlier release had, and what to do in place of each."""

_BY_COST = "models are compared by cost now (gates.missed_fault_cost)"

REMOVED = {
    "gates.min_auprc": _BY_COST,
    "gates.min_skill": _BY_COST,
    "gates.recall_margin": _BY_COST,
    "gates.max_alarm_rate": "gates.max_false_rollback_rate caps every kind of false rollback",
    "gates.min_injected_recall": "gates.min_recall holds for injected faults too",
}
