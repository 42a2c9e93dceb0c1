# Put your mail server and addresses here, and the credentials in secrets/. Until then, a receiver only logs its failure.
global:
  smtp_smarthost: smtp.invalid:587
  smtp_from: tidemark@example.invalid
  smtp_auth_username: tidemark
  smtp_auth_password_file: /run/secrets/smtp-password

route:
  receiver: email
  group_by: [alertname, pipeline]
  group_wait: 30s
  repeat_interval: 4h
  routes:
    - {matchers: [severity = critical], receiver: pagerduty, continue: true}
    - {matchers: ['severity =~ "critical|warning"'], receiver: slack, continue: true}
    - {receiver: email}

inhibit_rules:
  - source_matchers: [alertname = TidemarkDiskNearlyFull, severity = critical]
    target_matchers: [alertname = TidemarkDiskNearlyFull, severity = warning]
    equal: [instance, volume]
  - source_matchers: [alertname = TidemarkNoProgress]
    target_matchers: [alertname = TidemarkLagHigh]
    equal: [consumer]

receivers:
  - name: email
    email_configs:
      - {to: data-team@example.invalid, send_resolved: true}
  - name: slack
    slack_configs:
      - api_url_file: /run/secrets/slack-webhook
        send_resolved: true
        title: "{{ .Status | toUpper }}: {{ .GroupLabels.alertname }}"
        text: "{{ range .Alerts }}{{ .Annotations.summary }} See {{ .Annotations.runbook }}\n{{ end }}"
  - name: pagerduty
    pagerduty_configs:
      - routing_key_file: /run/secrets/pagerduty-key
        severity: critical
        description: "{{ (index .Alerts 0).Annotations.summary }}"
