"""Takes likely secrets out of a line, and for a group's name all else that varies.

Every repeat in a pattern is bounded, or starts only where a word does, and the text is cut first.
So no line takes more than milliseconds.
"""

import re
from functools import lru_cache

from rollwatch.core.slices import LONGEST_VALUE

SECRET, ANY = "[masked]", "<*>"
LONGEST_TEXT, LONGEST_SAMPLE = 1000, 400

_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}[A-Za-z]")
_QUOTED = r"""\\"(?:[^"\\]|\\[^"])*+(?:\\")?|"(?:[^"\\]|\\.)*+"?|'(?:[^'\\]|\\.)*+'?"""
_IS = r"""\\?["']?\]?\s?(?:=>|[=:])\s?"""
_SECRET_KEY = (
    r"pass(?:word|wd|phrase|code)|secret|token|credential|signature|session|api.?key"
    r"|(?:access|private|secret|account|signing|license|client|master)[_-]?key"
    r"|(?<![a-z])(?:pass|pwd|pw|key|auth|sig|sid|pin|otp|cvv|cvc|ssn|jwt|dsn|salt)(?![a-z])"
)
# After "password" or "token", these are the sentence going on. Any other word may be the secret.
_ORDINARY = (
    r"is|was|has|had|for|of|in|on|to|from|with|and|or|not|does|did|must|cannot|could|can|at|too"
    r"|[a-z]{2,12}(?:ed|ing|tion)|invalid|mismatch|refresh|reset|error|failure|check|request"
    r"|empty|incorrect|wrong|store|service|endpoint|bucket|limit|manager|lookup|hash|exchange"
)
# A command may be logged as one line, or as a list of its words.
_GAP = r"""(?:\\?["'], ?| )"""
_ARGUMENT = rf"(?:{_QUOTED}|\S+)"
# Short options that take a password in these programs, and a port or the like in others.
_PASSWORD_OPTIONS = {
    r"mysql\w{0,12}|mariadb[\w-]{0,12}|mongo\w{0,12}|sshpass|login|cqlsh": "p",
    "redis-cli|valkey-cli": "a",
    r"ldap\w{1,12}": "w",
    r"sqlcmd|bcp|ipmitool|mosquitto_[ps]ub|(?:un)?zip": "P",
    "curl": "[uU]",
}
# Each keeps its first group, and masks the rest.
_SECRETS = [
    re.compile(pattern)
    for pattern in (
        r"()-----BEGIN [A-Z ]{0,30}KEY.*",
        r"(://)[^\s\"']{1,300}(?=@)",
        r"(hooks\.slack\.com/|/api/webhooks/)[^\s\"']+",
        rf"(?i)((?:authorization|cookie){_IS}\[?)(?:{_QUOTED}|.+)",
        r"(?i)(\b(?:bearer|basic) )(?![a-z]{1,14}\b(?-i:(?<=[a-z]{4}))(?: |$))[^\s\"']{6,}",
        rf"(?i)((?:{_SECRET_KEY})(?:s|[_-]?(?:id|key|hash|value))?{_IS})"
        rf"(?:b?(?:{_QUOTED})|\[[^\]]*+\]?|\{{[^}}]*+\}}?|[^\s&]+)",
        r"(?i)((?<![a-z])(?:pass(?:word|wd|phrase)|secret|token|api.?key) (?:is |was )?+)"
        rf"(?!(?:{_ORDINARY})(?![^\s.,:;]))(?:{_QUOTED}|\S+)",
        *(
            rf"""(\b(?:{programs})\b.{{0,300}}?[\s"']-{option}(?:{_GAP}|=)?+)(?!-){_ARGUMENT}"""
            for programs, option in _PASSWORD_OPTIONS.items()
        ),
        rf"(?i)(--[\w-]{{0,30}}?(?:{_SECRET_KEY}){_GAP})(?![-=:]){_ARGUMENT}",
        r"""(--(?:proxy-)?user[\s=,"'\\]{1,6}[^\s:]{1,80}:)\S+""",
        r"()\beyJ[\w-]{6,}+(?:\.[\w-]*+){0,4}",
        r"()\b(?:[srp]k[_-]|gh[pousr]_|github_pat_|glpat-|xox[a-z]-|hf_|AKIA|ASIA|AIza)[\w-]{8,}",
        r"()(?<![^\s\"'<(\[=,;/])[^\s\"'<(\[=,;/@]++(?<!\])@[\w.-]+",
        r"()(?<![\d.-])\d{3}-\d\d-\d{4}\b",
    )
]
_DIGITS = re.compile(r"(?<![\w.])(?:\d{13,19}|\d{4}(?:[ -]\d{2,7}){2,4})(?!\w)")
_LONG_WORD = re.compile(r"(?<![\w+/-])[\w+/-]{16,}+={0,2}", re.ASCII)
_UUID = re.compile(r"[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}", re.I)

_DAYS = "Mon|Tue|Wed|Thu|Fri|Sat|Sun|Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec"
_VARYING = re.compile(
    "|".join(
        (
            rf"(?<!\w)(?:{_QUOTED}|`[^`]*+`|“[^”“]*+”)",
            r"\[[^\[\]]*+\]|\{.*\}|<[^<>]*+>",
            r"(?<![^\s(=:])(?:\w{1,12}:/)?/[^\s,;)]*",
            r"(?<==)[^\s\"'\[{]+",
            r"(?<![\w.:/@+%#-])[\w.:/@+%#-]*?\d(?:[\w.:/@+%#-]*\w)?",
            rf"\b(?:[a-f]{{6,}}|[A-F]{{6,}}|(?:{_DAYS}),?(?= +[\dA-Z]))\b",
            r"(?<=for user )\w+|(?<=for tenant )\w+|(?<=for customer )\w+|(?<=for account )\w+",
        )
    )
)
_RUN = re.compile(r"<\*>(?:[\s,;:.=/|-]{0,3}<\*>)+")


def without_colour(text: str) -> str:
    return _COLOUR.sub("", text) if "\x1b" in text else text


def printable(text: str) -> str:
    """On one line, with no control character."""
    line = " ".join(text.split())
    return line if line.isprintable() else "".join(filter(str.isprintable, line))


def _if_card(found: re.Match[str]) -> str:
    digits = [int(one) for one in found[0] if one.isdecimal()]
    # A number that follows, such as the month of expiry, may have been taken with it.
    for length in range(13, min(len(digits), 19) + 1):
        own = digits[length - 1 :: -1]
        luhn = sum(own[::2]) + sum(sum(divmod(2 * one, 10)) for one in own[1::2])
        if luhn % 10 == 0 and digits[0] > 1:
            return SECRET
    return found[0]


def _looks_random(word: str) -> bool:
    capitals = sum(map(str.isupper, word)) / max(len(word), 1)
    has_both = any(map(str.isdigit, word)) and any(map(str.isalpha, word))
    vowels = sum(map(word.lower().count, "aeiou")) / max(len(word), 1)
    is_no_name = 0.3 < capitals < 0.9 or vowels < 0.25
    return len(word) >= 12 and not word.isdigit() and (has_both or is_no_name)


def _if_random(found: re.Match[str]) -> str:
    is_random = _UUID.search(found[0]) or any(map(_looks_random, re.split("[/_+-]", found[0])))
    return SECRET if is_random else found[0]


def without_secrets(text: str) -> str:
    line = printable(without_colour(text[:LONGEST_TEXT]))
    if len(text) > LONGEST_TEXT:
        # Half of a secret may no longer look like one.
        line = line.rpartition(" ")[0]
    for pattern in _SECRETS:
        line = pattern.sub(rf"\1{SECRET}", line)
    return _LONG_WORD.sub(_if_random, _DIGITS.sub(_if_card, line))


def sample(text: str) -> str:
    line = without_secrets(text)
    return line if len(line) <= LONGEST_SAMPLE else f"{line[: LONGEST_SAMPLE - 1]}…"


@lru_cache(maxsize=4096)
def _template(text: str) -> str:
    line = _RUN.sub(ANY, _VARYING.sub(ANY, without_secrets(text)))
    return line.lstrip(" :|-").removeprefix(f"{ANY} ").lstrip(" :|-")[:LONGEST_VALUE].strip()


def template(text: str) -> str:
    """The line with its numbers, ids, times, addresses and quoted values masked."""
    # Lines that differ only in their numbers are then worked out once.
    return _template(re.sub(r"\d+", "0", text[: LONGEST_TEXT + 1]))
