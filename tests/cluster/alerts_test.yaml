# For `promtool test rules`. Each alert has a series that must fire it, and a near miss that must not.
rule_files: [../../charts/palm/files/alerts.yaml]
tests:
  - name: an operator is down only when all of them are
    interval: 1m
    input_series:
      - {series: 'up{job="palm-operator",pod="a"}', values: "0x40"}
      - {series: 'up{job="palm-operator",pod="b"}', values: "1x20 0x19"}
    alert_rule_test:
      - {alertname: PalmOperatorDown, eval_time: 25m, exp_alerts: []}
      - alertname: PalmOperatorDown
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No PALM operator answers
              description: Running Jobs and servers go on, but no run starts. Look at the operator's pod.

  - name: conflicts and one restart of the API server are not errors that last
    interval: 1m
    input_series:
      - {series: 'palm_operator_reconcile_errors_total{reason="Conflict"}', values: "0+5x40"}
      - {series: 'palm_operator_reconcile_errors_total{reason="Unavailable"}', values: "0x25 30x14"}
      - {series: 'palm_operator_reconcile_errors_total{reason="Internal"}', values: "0+1x40"}
    alert_rule_test:
      - alertname: PalmReconcileErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, reason: Internal}
            exp_annotations:
              summary: The PALM operator keeps failing (Internal)
              description: Its log names the Portfolio and the request.

  - name: a release that waits for a person is no alarm
    interval: 1m
    input_series:
      - {series: 'palm_portfolio_release_held{namespace="n",portfolio="worse",release="2",reason="Worse"}', values: "1x20"}
      - {series: 'palm_portfolio_release_held{namespace="n",portfolio="by-hand",release="2",reason="Manual"}', values: "1x20"}
    alert_rule_test:
      - alertname: PalmReleaseHeld
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: worse, release: "2", reason: Worse}
            exp_annotations:
              summary: Release 2 of n/worse is held (Worse)
              description: The one before it goes on serving. palm status says why. To serve it all the same, set serving.release to 2.

  - name: a gap bound is held to its target, or else to a quarter
    interval: 1m
    input_series:
      - {series: 'palm_portfolio_gap_bound{namespace="n",portfolio="missed"}', values: "0.12x40"}
      - {series: 'palm_portfolio_gap_bound_target{namespace="n",portfolio="missed"}', values: "0.1x40"}
      - {series: 'palm_portfolio_policies{namespace="n",portfolio="missed"}', values: "3x40"}
      - {series: 'palm_portfolio_gap_bound{namespace="n",portfolio="met"}', values: "0.4x40"}
      - {series: 'palm_portfolio_gap_bound_target{namespace="n",portfolio="met"}', values: "0.5x40"}
      - {series: 'palm_portfolio_policies{namespace="n",portfolio="met"}', values: "3x40"}
      - {series: 'palm_portfolio_gap_bound{namespace="n",portfolio="wide"}', values: "0.3x40"}
      - {series: 'palm_portfolio_policies{namespace="n",portfolio="wide"}', values: "3x40"}
      - {series: 'palm_portfolio_gap_bound{namespace="n",portfolio="narrow"}', values: "0.2x40"}
      - {series: 'palm_portfolio_policies{namespace="n",portfolio="narrow"}', values: "3x40"}
    alert_rule_test:
      - alertname: PalmGapBoundHigh
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: missed}
            exp_annotations:
              summary: A preference may lose up to 0.12 with n/missed
              description: &remedy Evaluate on more prompts, or let more policies survive. palm status compares the bound with the measured gap.
          - exp_labels: {severity: warning, namespace: "n", portfolio: wide}
            exp_annotations:
              summary: A preference may lose up to 0.30 with n/wide
              description: *remedy

  - name: two operators raise one alert for a Portfolio
    interval: 1m
    input_series:
      - {series: 'palm_portfolio_condition{namespace="n",portfolio="p",condition="Stalled",pod="a"}', values: "1x40"}
      - {series: 'palm_portfolio_condition{namespace="n",portfolio="p",condition="Stalled",pod="b"}', values: "1x40"}
      - {series: 'palm_portfolio_condition{namespace="n",portfolio="q",condition="Stalled"}', values: "0x25 1x14"}
      - {series: 'palm_portfolio_runs{namespace="n",portfolio="p",state="failed",pod="a"}', values: "2x40"}
      - {series: 'palm_portfolio_runs{namespace="n",portfolio="p",state="failed",pod="b"}', values: "2x40"}
      - {series: 'palm_portfolio_runs{namespace="n",portfolio="q",state="failed"}', values: "0x40"}
      - {series: 'palm_portfolio_runs{namespace="n",portfolio="q",state="running"}', values: "3x40"}
      - {series: 'palm_policy_collapsed{namespace="n",portfolio="p",policy="terse"}', values: "1x40"}
      - {series: 'palm_policy_collapsed{namespace="n",portfolio="p",policy="sound"}', values: "0x40"}
    alert_rule_test:
      - alertname: PalmPortfolioStalled
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: p}
            exp_annotations:
              summary: Portfolio n/p needs attention
              description: Run palm status p -n n for the cause.
      - alertname: PalmRunsFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: p}
            exp_annotations:
              summary: 2 of the runs of n/p failed permanently
              description: Run palm status p -n n for the cause.
      - alertname: PalmSurvivorCollapsed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: p, policy: terse}
            exp_annotations:
              summary: Survivor terse of n/p has collapsed
              description: Read its answers; selection.exclude leaves it out.

  - name: training for the first time, or turning serving off, is no outage
    interval: 1m
    input_series:
      - {series: 'palm_portfolio_condition{namespace="n",portfolio="lost",condition="Available"}', values: "1x10 0x29"}
      - {series: 'palm_portfolio_phase{namespace="n",portfolio="lost",phase="Selected"}', values: "0x40"}
      - {series: 'palm_portfolio_condition{namespace="n",portfolio="new",condition="Available"}', values: "0x40"}
      - {series: 'palm_portfolio_condition{namespace="n",portfolio="off",condition="Available"}', values: "1x10 0x29"}
      - {series: 'palm_portfolio_phase{namespace="n",portfolio="off",phase="Selected"}', values: "0x10 1x29"}
    alert_rule_test:
      - alertname: PalmServingLost
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", portfolio: lost}
            exp_annotations:
              summary: Portfolio n/lost is no longer available
              description: Run palm status lost -n n for the cause.

  - name: routers
    interval: 1m
    input_series:
      - {series: 'palm_router_policy_up{namespace="n",portfolio="p",policy="gone",pod="a"}', values: "0x40"}
      - {series: 'palm_router_policy_asleep{namespace="n",portfolio="p",policy="gone",pod="a"}', values: "0x40"}
      - {series: 'palm_router_policy_asleep{namespace="n",portfolio="p",policy="gone",pod="b"}', values: "1x40"}
      - {series: 'palm_router_policy_up{namespace="n",portfolio="p",policy="idle",pod="a"}', values: "0x40"}
      - {series: 'palm_router_policy_asleep{namespace="n",portfolio="p",policy="idle",pod="a"}', values: "1x40"}
      - {series: 'palm_router_policy_up{namespace="n",portfolio="p",policy="partly",pod="a"}', values: "0x40"}
      - {series: 'palm_router_policy_up{namespace="n",portfolio="p",policy="partly",pod="b"}', values: "1x40"}
      - {series: 'palm_router_requests_total{namespace="n",portfolio="p",code="200"}', values: "0+90x40"}
      - {series: 'palm_router_requests_total{namespace="n",portfolio="p",code="503"}', values: "0+10x40"}
      - {series: 'palm_router_requests_total{namespace="n",portfolio="q",code="400"}', values: "0+99x40"}
      - {series: 'palm_router_requests_total{namespace="n",portfolio="q",code="502"}', values: "0+1x40"}
      - {series: 'palm_router_reload_errors_total{namespace="n",portfolio="p"}', values: "0x15 1x24"}
      - {series: 'palm_router_reload_errors_total{namespace="n",portfolio="q"}', values: "3x40"}
    alert_rule_test:
      - alertname: PalmPolicyDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: p, policy: gone}
            exp_annotations:
              summary: No router of n/p reaches gone
              description: Its callers get the next best policy, or a 503. Look at its vLLM pods.
      - alertname: PalmRouterErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", portfolio: p}
            exp_annotations:
              summary: 10% of requests to n/p fail
              description: palm_router_errors_total gives the policy and the reason.
      - alertname: PalmRoutesNotLoaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: p}
            exp_annotations:
              summary: A router of n/p could not read its new routes
              description: It keeps the old ones. Check that its image is not older than the operator's.

  - name: a namespace that the operator has lost
    interval: 1m
    input_series:
      - {series: 'palm_operator_namespace_served{namespace="gone"}', values: "0x40"}
      - {series: 'palm_operator_namespace_served{namespace="back"}', values: "0x10 1x29"}
    alert_rule_test:
      - alertname: PalmNamespaceNotServed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: gone}
            exp_annotations:
              summary: The PALM operator may not list Portfolios in gone
              description: The namespace or its Role is gone. Upgrade the release, or take the namespace out of its values.

  - name: a canary that fails, but not one that refuses bad requests; a log that loses entries, but not only huge ones
    interval: 1m
    input_series:
      - {series: 'palm_router_canary_fallbacks_total{namespace="n",portfolio="p",release="2",reason="down"}', values: "0+9x30"}
      - {series: 'palm_router_release_requests_total{namespace="n",portfolio="p",release="2",code="200"}', values: "0x30"}
      - {series: 'palm_router_canary_fallbacks_total{namespace="n",portfolio="q",release="2",reason="refused"}', values: "0+50x30"}
      - {series: 'palm_router_canary_fallbacks_total{namespace="n",portfolio="q",release="2",reason="failed"}', values: "0+1x30"}
      - {series: 'palm_router_release_requests_total{namespace="n",portfolio="q",release="2",code="200"}', values: "0+100x30"}
      - {series: 'palm_router_log_dropped_total{namespace="n",portfolio="p",reason="refused"}', values: "0+1x30"}
      - {series: 'palm_router_log_dropped_total{namespace="n",portfolio="q",reason="too_large"}', values: "0+1x30"}
    alert_rule_test:
      - alertname: PalmCanaryFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: p, release: "2"}
            exp_annotations:
              summary: Release 2, the canary of n/p, cannot answer some of its callers
              description: They get the main release. Look at the canary's vLLM pods, or remove serving.canary.
      - alertname: PalmLogDropping
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: p}
            exp_annotations:
              summary: The traffic log of n/p is losing entries
              description: No request is affected. The container log-writer in the router's pod says why; the store may be full or slow.

  - name: a long wait is told once, and training is no wait
    interval: 1m
    input_series:
      - {series: 'palm_portfolio_reason{namespace="n",portfolio="queued",reason="NotAdmitted"}', values: "1x130"}
      - {series: 'palm_portfolio_condition{namespace="n",portfolio="queued",condition="Stalled"}', values: "0x130"}
      - {series: 'palm_portfolio_reason{namespace="n",portfolio="stalled",reason="NotAdmitted"}', values: "1x130"}
      - {series: 'palm_portfolio_condition{namespace="n",portfolio="stalled",condition="Stalled"}', values: "0x30 1x99"}
      - {series: 'palm_portfolio_reason{namespace="n",portfolio="busy",reason="Training"}', values: "1x130"}
    alert_rule_test:
      - alertname: PalmPortfolioWaiting
        eval_time: 125m
        exp_alerts:
          - exp_labels: {severity: info, namespace: "n", portfolio: queued, reason: NotAdmitted}
            exp_annotations:
              summary: Portfolio n/queued has been waiting for two hours (NotAdmitted)
              description: Run palm status queued -n n for the cause.

  - name: a run that hangs, but not a slow one, nor one that has just resumed from an earlier step
    interval: 1m
    input_series:
      - {series: 'palm_run_step{namespace="n",portfolio="p",policy="hung"}', values: "0+1x7 7x80"}
      - {series: 'palm_run_step{namespace="n",portfolio="p",policy="slow"}', values: "1x40 2x46"}
      - {series: 'palm_run_step{namespace="n",portfolio="p",policy="resumed"}', values: "9x50 0x10 5x25"}
      - {series: 'palm_run_step{namespace="n",portfolio="p",policy="loading"}', values: "9x50 0x36"}
    alert_rule_test:
      - alertname: PalmRunNotAdvancing
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: p, policy: hung}
            exp_annotations:
              summary: Run hung of n/p has been at step 7 for an hour
              description: It still holds its GPUs. Read its pod's log. If you delete the pod, the run resumes from its last checkpoint.

  - name: a survivor that does not wake
    interval: 1m
    input_series:
      - {series: 'palm_router_policy_waking{namespace="n",portfolio="p",policy="stuck",pod="a"}', values: "1x20"}
      - {series: 'palm_router_policy_waking{namespace="n",portfolio="p",policy="stuck",pod="b"}', values: "0x20"}
      - {series: 'palm_router_policy_waking{namespace="n",portfolio="p",policy="woken",pod="a"}', values: "1x5 0x14"}
    alert_rule_test:
      - alertname: PalmPolicyNotWaking
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", portfolio: p, policy: stuck}
            exp_annotations:
              summary: Survivor stuck of n/p is wanted and has not woken
              description: Its callers wait, or get the next best policy. Check that a GPU is free and that the operator runs.
