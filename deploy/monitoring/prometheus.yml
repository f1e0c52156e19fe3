# Scrape each gateway itself, not the proxy. Any key will do, so make one with no grants.
rule_files: [alerts.yml]

scrape_configs:
  - job_name: strew
    scrape_interval: 15s
    basic_auth:
      username: KEY_ID  # The id that `strew key create` prints, not the key's name.
      password_file: strew.secret
    static_configs:
      - targets: [gateway1:9001, gateway2:9001]
