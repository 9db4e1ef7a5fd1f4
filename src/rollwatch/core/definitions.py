"""Queries that a preset has corrected. What was learned from the earlier text still applies."""

_ISTIO_ERRORS = 'pod=~"$pods",response_code=~"5..'


def corrected(definition: str) -> str:
    """Istio reports a request that got no answer at all with the code 0."""
    if "istio_requests_total" not in definition:
        return definition
    return definition.replace(f'{_ISTIO_ERRORS}"', f'{_ISTIO_ERRORS}|0"')
