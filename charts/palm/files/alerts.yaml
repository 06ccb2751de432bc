# A Prometheus rule file. Every operator exports the same Portfolio series, hence `max by`.
groups:
  - name: palm-operator
    rules:
      - alert: PalmOperatorDown
        expr: absent(up{job="palm-operator"} == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No PALM operator answers
          description: Running Jobs and servers go on, but no run starts. Look at the operator's pod.
      - alert: PalmReconcileErrors
        # Conflicts are how two operators take turns.
        expr: sum by (reason) (rate(palm_operator_reconcile_errors_total{reason!="Conflict"}[10m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: The PALM operator keeps failing ({{ $labels.reason }})
          description: Its log names the Portfolio and the request.
      - alert: PalmNamespaceNotServed
        expr: max by (namespace) (palm_operator_namespace_served) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The PALM operator may not list Portfolios in {{ $labels.namespace }}
          description: The namespace or its Role is gone. Upgrade the release, or take the namespace out of its values.
  - name: palm-portfolios
    rules:
      - alert: PalmPortfolioStalled
        expr: max by (namespace, portfolio) (palm_portfolio_condition{condition="Stalled"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Portfolio {{ $labels.namespace }}/{{ $labels.portfolio }} needs attention
          description: Run palm status {{ $labels.portfolio }} -n {{ $labels.namespace }} for the cause.
      - alert: PalmPortfolioWaiting
        # A Portfolio is not Stalled while one of its Jobs runs, however long the others wait.
        expr: |
          max by (namespace, portfolio, reason) (
            palm_portfolio_reason{reason=~"NotAdmitted|Unschedulable|PodPending|PodCannotStart|ClaimUnavailable|QuotaExceeded"}
          ) == 1
          unless on (namespace, portfolio) palm_portfolio_condition{condition="Stalled"} == 1
        for: 2h
        labels: {severity: info}
        annotations:
          summary: Portfolio {{ $labels.namespace }}/{{ $labels.portfolio }} has been waiting for two hours ({{ $labels.reason }})
          description: Run palm status {{ $labels.portfolio }} -n {{ $labels.namespace }} for the cause.
      - alert: PalmRunNotAdvancing
        expr: |
          max by (namespace, portfolio, policy) (palm_run_step)
          unless max by (namespace, portfolio, policy) (changes(palm_run_step[5m])) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Run {{ $labels.policy }} of {{ $labels.namespace }}/{{ $labels.portfolio }} has been at step {{ $value }} for an hour
          description: It still holds its GPUs. Read its pod's log. If you delete the pod, the run resumes from its last checkpoint.
      - alert: PalmRunsFailed
        expr: max by (namespace, portfolio) (palm_portfolio_runs{state="failed"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of the runs of {{ $labels.namespace }}/{{ $labels.portfolio }} failed permanently"
          description: Run palm status {{ $labels.portfolio }} -n {{ $labels.namespace }} for the cause.
      - alert: PalmSurvivorCollapsed
        expr: max by (namespace, portfolio, policy) (palm_policy_collapsed) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Survivor {{ $labels.policy }} of {{ $labels.namespace }}/{{ $labels.portfolio }} has collapsed
          description: Read its answers; selection.exclude leaves it out.
      - alert: PalmReleaseHeld
        # Whoever pins a release, or promotes by hand, expects the next one to wait.
        expr: max by (namespace, portfolio, release, reason) (palm_portfolio_release_held{reason!~"Pinned|Manual"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Release {{ $labels.release }} of {{ $labels.namespace }}/{{ $labels.portfolio }} is held ({{ $labels.reason }})
          description: The one before it goes on serving. palm status says why. To serve it all the same, set serving.release to {{ $labels.release }}.
      - alert: PalmGapBoundHigh
        # Without a target of its own, a Portfolio is held to a quarter of an objective's range.
        expr: |
          max by (namespace, portfolio) (palm_portfolio_gap_bound) > (
            max by (namespace, portfolio) (palm_portfolio_gap_bound_target)
            or max by (namespace, portfolio) (palm_portfolio_policies) * 0 + 0.25
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A preference may lose up to {{ $value | printf "%.2f" }} with {{ $labels.namespace }}/{{ $labels.portfolio }}
          description: Evaluate on more prompts, or let more policies survive. palm status compares the bound with the measured gap.
  - name: palm-serving
    rules:
      - alert: PalmServingLost
        # A Portfolio that has not served yet is not an outage.
        expr: |
          max by (namespace, portfolio) (palm_portfolio_condition{condition="Available"}) == 0
          and max by (namespace, portfolio) (max_over_time(palm_portfolio_condition{condition="Available"}[1d])) == 1
          unless max by (namespace, portfolio) (palm_portfolio_phase{phase="Selected"}) == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Portfolio {{ $labels.namespace }}/{{ $labels.portfolio }} is no longer available
          description: Run palm status {{ $labels.portfolio }} -n {{ $labels.namespace }} for the cause.
      - alert: PalmPolicyDown
        expr: |
          max by (namespace, portfolio, policy) (palm_router_policy_up) == 0
          unless min by (namespace, portfolio, policy) (palm_router_policy_asleep) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: No router of {{ $labels.namespace }}/{{ $labels.portfolio }} reaches {{ $labels.policy }}
          description: Its callers get the next best policy, or a 503. Look at its vLLM pods.
      - alert: PalmPolicyNotWaking
        expr: max by (namespace, portfolio, policy) (palm_router_policy_waking) == 1
        for: 8m
        labels: {severity: warning}
        annotations:
          summary: Survivor {{ $labels.policy }} of {{ $labels.namespace }}/{{ $labels.portfolio }} is wanted and has not woken
          description: Its callers wait, or get the next best policy. Check that a GPU is free and that the operator runs.
      - alert: PalmRouterErrors
        expr: |
          sum by (namespace, portfolio) (rate(palm_router_requests_total{code=~"5.."}[5m]))
          / sum by (namespace, portfolio) (rate(palm_router_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.namespace }}/{{ $labels.portfolio }} fail"
          description: palm_router_errors_total gives the policy and the reason.
      - alert: PalmCanaryFailing
        # The main release answers in its place, so no caller sees an error. A bad request is refused by any release.
        expr: |
          sum by (namespace, portfolio, release) (rate(palm_router_canary_fallbacks_total{reason!="refused"}[5m]))
          > 0.05 * sum by (namespace, portfolio, release) (rate(palm_router_release_requests_total[5m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Release {{ $labels.release }}, the canary of {{ $labels.namespace }}/{{ $labels.portfolio }}, cannot answer some of its callers
          description: They get the main release. Look at the canary's vLLM pods, or remove serving.canary.
      - alert: PalmLogDropping
        expr: sum by (namespace, portfolio) (rate(palm_router_log_dropped_total{reason!="too_large"}[10m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: The traffic log of {{ $labels.namespace }}/{{ $labels.portfolio }} is losing entries
          description: No request is affected. The container log-writer in the router's pod says why; the store may be full or slow.
      - alert: PalmRoutesNotLoaded
        expr: sum by (namespace, portfolio) (increase(palm_router_reload_errors_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A router of {{ $labels.namespace }}/{{ $labels.portfolio }} could not read its new routes
          description: It keeps the old ones. Check that its image is not older than the operator's.
