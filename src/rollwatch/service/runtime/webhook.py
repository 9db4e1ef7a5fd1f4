"""Tells the configured address of each rollback, until it has heard."""

import hashlib
import hmac
import logging
import time

from rollwatch.service.telemetry import Telemetry
from rollwatch.settings.service import Webhook
from rollwatch.store import announcements
from rollwatch.store.announcements import Announcement
from rollwatch.store.database import Database

log = logging.getLogger(__name__)
TIMEOUT_SECONDS = 10
LEASE_SECONDS = 6 * TIMEOUT_SECONDS
LONGEST_PAUSE_SECONDS = 600


def _send(url: str, webhook: Webhook, due: Announcement) -> str | None:
    """What went wrong, in words that never hold the address, which is often a secret."""
    import httpx

    body = due.body.encode()
    headers = {
        "Content-Type": "application/json",
        "Idempotency-Key": hashlib.sha256(body).hexdigest(),
    }
    if webhook.secret:
        signature = hmac.new(webhook.secret.get_secret_value().encode(), body, "sha256")
        headers["X-Rollwatch-Signature"] = f"sha256={signature.hexdigest()}"
    try:
        with httpx.stream(
            "POST", url, content=body, headers=headers, timeout=TIMEOUT_SECONDS
        ) as answer:
            return None if answer.is_success else f"status {answer.status_code}"
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        return type(error).__name__


def deliver_one(database: Database, webhook: Webhook, telemetry: Telemetry) -> bool:
    """Sends the announcement that is due, and says whether there was one."""
    due = webhook.url and announcements.claim(database, time.time(), LEASE_SECONDS)
    if not (webhook.url and due):
        return False
    problem = _send(webhook.url.get_secret_value(), webhook, due)
    now, details = time.time(), {"deployment_id": due.deployment_id, "attempts": due.attempts}
    if problem is None:
        result = "delivered"
        announcements.remove(database, due.deployment_id)
    elif now - due.created_at > webhook.give_up_hours * 3600:
        result = "abandoned"
        announcements.remove(database, due.deployment_id)
        log.error("The webhook failed for the last time: %s", problem, extra=details)
    else:
        result = "failed"
        pause = min(webhook.retry_seconds * 2 ** min(due.attempts - 1, 20), LONGEST_PAUSE_SECONDS)
        announcements.postpone(database, due.deployment_id, now + pause)
        log.warning("The webhook failed, and will be tried again: %s", problem, extra=details)
    telemetry.webhooks.labels(result).inc()
    return True
