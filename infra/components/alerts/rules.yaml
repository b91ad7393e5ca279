# Each rule drops the pod's labels, so that a restart of the dashboard neither ends an alert nor repeats it.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: svs
spec:
  groups:
    - name: svs
      rules:
        - alert: SvsRetrainingFailed
          expr: max by (namespace, schedule) (svs_schedule_failed) == 1
          labels: {severity: warning}
          annotations:
            summary: The last run of the schedule {{ $labels.schedule }} failed. `svs runs list` shows it.

        - alert: SvsRetrainingOverdue # a schedule never overlaps itself, so one with a run under way is not late
          expr: |
            time() - max by (namespace, schedule) (svs_schedule_due_timestamp_seconds) > 0
            unless on (namespace, schedule) svs_run_progress
          for: 1h
          labels: {severity: warning}
          annotations:
            summary: The schedule {{ $labels.schedule }} is due, and has started no run. Try `svs doctor`.

        - alert: SvsRunStuck
          expr: |
            max by (namespace, run) (svs_run_progress) == max by (namespace, run) (svs_run_progress offset 3h)
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: The run {{ $labels.run }} has made no progress for three hours. Try `svs runs logs`.

        - alert: SvsRecordsUnreadable # the rules above are blind meanwhile
          expr: max by (namespace, source) (svs_source_up) == 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: The dashboard cannot read the {{ $labels.source }}. Its log has the cause.

        - alert: SvsDashboardDown
          expr: |
            group by (namespace) (up{job=~"svs-dashboard|svs-server"})
            unless on (namespace) up{job="svs-dashboard"} == 1
            or absent(up{job=~"svs-dashboard|svs-server"})
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: Prometheus cannot reach the dashboard, so no run or schedule is watched.

        - alert: SvsServerDown
          expr: |
            group by (namespace) (up{job=~"svs-dashboard|svs-server"})
            unless on (namespace) up{job="svs-server"} == 1
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: Prometheus can reach no pod of the server.

        - alert: SvsServerFailing
          expr: |
            sum by (namespace) (rate(svs_requests_total{route=~"separate|infer", status=~"5.."}[10m]))
            / sum by (namespace) (rate(svs_requests_total{route=~"separate|infer"}[10m])) > 0.05
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: The server fails over 5% of its separations. Its log has the cause.

        - alert: SvsJobsFailing
          # A counter appears at 1, with the first failure, and `increase` does not see that step.
          expr: |
            sum by (namespace) (
              increase(svs_job_outcomes_total{outcome="failed"}[15m]) > 0
              or svs_job_outcomes_total{outcome="failed"} unless svs_job_outcomes_total{outcome="failed"} offset 15m
            )
          labels: {severity: warning}
          annotations:
            summary: The server has failed a job through no fault of the song. Its log has the cause.

        - alert: SvsChampionNotServed
          expr: |
            min by (namespace) (svs_following) == 0
            and on (namespace) (svs_model_version or svs_champion_version)
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: A pod of the server does not follow the champion. Its /v1/status says why.
