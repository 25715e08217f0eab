# Prometheus alerts for Weir. They expect the scrape jobs "weir-master" (every server's admin port)
# and "weir-agent", and one cluster. With several, add your cluster label to the sums.
groups:
  - name: weir-servers
    rules:
      - alert: WeirDown
        expr: up{job=~"weir-master|weir-agent"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} does not answer.'
      - alert: WeirNoMaster
        expr: (sum(weir_role_master) or vector(0)) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No server is the master, so agents live on their outage allowance.
      - alert: WeirSeveralMasters
        expr: sum(weir_role_master) > 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Servers cannot reach each other, and each side grants the same quota.
      - alert: WeirAgentWarns
        expr: weir_agents_warnings > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: An agent has a warning, and traffic may go uncounted. See weir status.
      - alert: WeirAgentAway
        expr: weir_agents_away > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: An agent is away and may owe reports, so history is not complete. See weir status.
      - alert: WeirStorageFailing
        expr: weir_storage_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot write its database; weir status says why.'
      - alert: WeirReloadFailed
        expr: weir_reload_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} runs on older rules; weir status shows the errors.'
      - alert: WeirWalGrowing
        expr: weir_database_bytes{file="wal"} > 2^30
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: 'Some program keeps a read open on the database of {{ $labels.instance }}.'
      - alert: WeirSaturated
        expr: rate(weir_event_loop_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'The main thread of {{ $labels.instance }} has no time to spare.'

  - name: weir-replicas
    rules:
      - alert: WeirReplicaOutOfStep
        expr: weir_replica_in_step == 0 and on (instance) weir_role_master == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Server {{ $labels.index }} is unreachable or still catching up.'
      - alert: WeirReplicaLagging
        expr: weir_replica_lag_entries > 1000 and on (instance) weir_role_master == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Server {{ $labels.index }} lacks {{ $value }} entries.'
      - alert: WeirSettingsDiffer
        expr: weir_replica_settings_differ == 1 and on (instance) weir_role_master == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Server {{ $labels.index }} would enforce other rules or settings after a failover.'
      - alert: WeirMastersDiffer
        expr: weir_masters_differing > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Another master on PostgreSQL has other rules or settings than {{ $labels.instance }}.'
      - alert: WeirEtcdFailing
        expr: weir_etcd_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot reach etcd, so it cannot be the master.'

  - name: weir-webhook
    rules:
      - alert: WeirWebhookFailing
        expr: >-
          increase(weir_webhook_attempts_total{result="failed"}[5m]) > 0
          and ignoring (result) weir_webhook_events_waiting > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'The webhook of {{ $labels.instance }} does not take its events.'
      - alert: WeirWebhookEventsDropped
        expr: increase(weir_webhook_events_dropped_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: 'The outbox of {{ $labels.instance }} is full, and events are lost.'

  - name: weir-agents
    rules:
      - alert: WeirAgentLostMaster
        expr: weir_agent_master_lost == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} has no master, and lives on its outage allowance.'
      - alert: WeirAgentRefusingForFaults
        expr: rate(weir_agent_requests_total{outcome=~"unavailable|no-zone"}[5m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} refuses requests as "{{ $labels.outcome }}".'
      - alert: WeirAgentNotCounting
        expr: weir_agent_not_counting == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} does not count the traffic of {{ $labels.source }}; weir status says why.'
      - alert: WeirAgentStorageFailing
        expr: weir_agent_storage_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot write to its state_dir.'
      - alert: WeirAgentSpoolFilling
        expr: weir_agent_spool_bytes > 2^29
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'The spool of {{ $labels.instance }} is half full; at 1 GiB it refuses requests.'
