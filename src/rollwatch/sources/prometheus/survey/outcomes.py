"""Which of a counter's series are failures, going by its labels and their values."""

import re

from rollwatch.settings.promql import literal_pattern
from rollwatch.sources.prometheus.recipes import quoted
from rollwatch.sources.prometheus.survey.inventory import Metric, Series, labels_of, values_of

HTTP_CODE = re.compile(r"[1-5](\d\d|xx|XX)")
GRPC_CODE = re.compile(
    "ok|cancel+ed|unknown|invalid_?argument|deadline_?exceeded|not_?found|already_?exists|aborted|"
    "permission_?denied|resource_?exhausted|failed_?precondition|out_?of_?range|unimplemented|"
    "internal|unavailable|data_?loss|unauthenticated",
    re.IGNORECASE,
)
GRPC_FAILED = "(?i)unknown|deadline_?exceeded|unimplemented|internal|unavailable|data_?loss"
GRPC_FAILED_NUMBERS = "2|4|12|13|14|15"
# No job may have failed yet, so the words cannot be taken from the values that were seen.
FAILED = "(?i).*(err|fail|exception|fatal|time.?out|dead|dlq|reject|nack|retr[yi]|drop|abort).*"
SUCCEEDED = re.compile(r"(?i)(.*[-_ ])?(ok|succe\w+|done|complete\w*|ack\w*|processed|finished)")
UNFINISHED = re.compile(
    r"(?i)(.*[-_ ])?(started|received|sent|(en)?queued|running|pending|active|scheduled|created)"
)
NO_ERROR = "(?i)|none|false|0|null|nil|ok"
LEVELS = re.compile(r"(?i)trace|debug|info|notice|warn(ing)?|err(or)?|fatal|crit(ical)?")
ERROR_LEVELS = "(?i)err(or)?|fatal|crit(ical)?|severe|d?panic|alert|emerg(ency)?"


def _named(series: Series, words: str) -> list[str]:
    found = [
        one for one in labels_of(series) if re.search(rf"(?i)(^|_|status|http)({words})$", one)
    ]
    return [*found, *(one for one in labels_of(series) if one == "status_class")]


def _all_match(series: Series, label: str, pattern: re.Pattern[str]) -> bool:
    return all(map(pattern.fullmatch, values_of(series, label)))


def http_label(series: Series) -> str:
    # Some libraries write a word or a 0 where no answer was sent.
    labels = _named(series, "code|status")
    return next(
        (one for one in labels if any(map(HTTP_CODE.fullmatch, values_of(series, one)))), ""
    )


def is_grpc(metric: Metric, series: Series) -> bool:
    return metric.says("g?rpcs?") or any(one.startswith("grpc_") for one in labels_of(series))


def _of_grpc(series: Series) -> list[str]:
    for label in _named(series, "code|status"):
        if _all_match(series, label, GRPC_CODE):
            return [f'{{{label}=~"{GRPC_FAILED}"}}']
        if _all_match(series, label, re.compile(r"1?\d")):
            return [f'{{{label}=~"{GRPC_FAILED_NUMBERS}"}}']
    return []


def _outcome_label(series: Series) -> str:
    plain = _named(series, "status|result|outcome|state|classification|disposition|code")
    told = (
        label
        for label in (*plain, *_named(series, "type|event"))
        if any(
            SUCCEEDED.fullmatch(one) or re.fullmatch(FAILED, one)
            for one in values_of(series, label)
        )
    )
    return next(told, next(iter(_named(series, "status|result|outcome")), ""))


def _in_words(metric: Metric, series: Series) -> list[str]:
    if label := _outcome_label(series):
        return [f'{{{label}=~"{FAILED}"}}']
    for label in _named(series, "success|successful|succeeded|ok"):
        return [f'{{{label}=~"(?i)false|0|no"}}']
    for label in _named(series, "error|exception|failed"):
        return [f'{{{label}!~"{NO_ERROR}"}}']
    # OpenTelemetry gives this label to failures alone.
    is_typed = values_of(series, "error_type") or metric.says("messaging")
    return ['{error_type!=""}'] if is_typed else []


def failures(metric: Metric, series: Series) -> dict[str, tuple[str, ...]]:
    """The keys `failed` and `refused` of a class that counts with this metric."""
    if label := http_label(series):
        failed = [f'{{{label}=~"5.."}}']
        if label == "http_response_status_code":
            failed.append(f'{{{label}="",error_type!=""}}')
        return {"failed": tuple(failed), "refused": (f'{{{label}=~"4.."}}',)}
    of_grpc = _of_grpc(series) if is_grpc(metric, series) else []
    return {"failed": tuple(of_grpc or _in_words(metric, series))}


def counted_once(series: Series) -> str:
    """Matchers that leave out the series in which the same work is counted again."""
    if "span_kind" in labels_of(series):
        return '{span_kind="SPAN_KIND_SERVER"}'
    label = _outcome_label(series)
    early = sorted(filter(UNFINISHED.fullmatch, values_of(series, label)))
    if not early or len(early) == len(values_of(series, label)):
        return ""
    return f"{{{label}!~{quoted('|'.join(map(literal_pattern, early)))}}}"


def error_lines(series: Series) -> str:
    """Matchers for a counter of log lines, if it has a label for their level."""
    for label in _named(series, "level|severity|loglevel|levelname|severity_text|lvl"):
        if any(map(LEVELS.fullmatch, values_of(series, label))):
            return f'{{{label}=~"{ERROR_LEVELS}"}}'
    return ""
