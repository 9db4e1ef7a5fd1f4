# Prometheus rules for rollwatch itself. They expect its job to be named rollwatch.
groups:
  - name: rollwatch
    rules:
      - alert: RollwatchDown
        expr: absent(up{job="rollwatch"} == 1)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No replica answers. Rollouts are held where they stand.
      - alert: RollwatchErrors
        expr: >
          sum(rate(rollwatch_requests_total{status=~"5.."}[5m]))
          / sum(rate(rollwatch_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 5 % of requests fail. Run rollwatch doctor.
      - alert: RollwatchCannotReadMetrics
        expr: >
          sum(rate(rollwatch_prometheus_polls_total{result="failed"}[5m]))
          / sum(rate(rollwatch_prometheus_polls_total[5m])) > 0.5
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The metrics source does not answer, so rollouts wait.
      - alert: RollwatchChampionUnusable
        expr: max(rollwatch_unusable_champions) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A replica cannot load a version. /readyz says why.
      - alert: RollwatchSettingsUnusable
        expr: max(rollwatch_settings_unusable) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An edit of the settings is refused, so the old ones hold. /readyz says why.
      - alert: RollwatchNotificationsFail
        expr: sum(increase(rollwatch_webhook_attempts_total{result!="delivered"}[15m])) > 2
        labels: {severity: warning}
        annotations:
          summary: A receiver does not take its messages. The console's overview names it.
      - alert: RollwatchBackgroundWorkFails
        expr: sum(rate(rollwatch_background_failures_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A background job keeps failing. The service's log has the cause.
      # Remove these two if you run no pipeline.
      - alert: RollwatchIngestStale
        expr: >
          min(rollwatch_ingest_age_seconds{step="snapshot"}) > 6 * 3600
          or absent(rollwatch_ingest_age_seconds{step="snapshot"})
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: No data version has been made for hours. See the console's pipeline page.
      - alert: RollwatchChampionOld
        expr: max by (kind) (rollwatch_champion_age_seconds) > 90 * 86400
        labels: {severity: warning}
        annotations:
          summary: A champion was trained over 90 days ago.
