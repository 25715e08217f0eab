# A master, and an agent in front of a sample site. See "Run it in Docker" in docs/install.md.
services:
  master:
    build: .
    command: [master, master.conf]
    environment:
      WEIR_TIMEZONE: UTC
    ports:
      # The dashboard is for this machine only.
      - '127.0.0.1:8006:8006'
    volumes:
      - ./config:/etc/weir:ro
      - master-data:/var/lib/weir
    secrets: [link, admin-token]
    healthcheck:
      test: [CMD, weir, status, -c, master.conf]
    stop_grace_period: 30s
    restart: unless-stopped

  agent:
    build: .
    command: [local, agent.conf]
    environment:
      WEIR_MASTER: master:8005
      # Each agent needs a name and a volume of its own.
      WEIR_AGENT_NAME: edge-1
      WEIR_UPSTREAM: http://site:80
      WEIR_WORKERS: '2'
    ports:
      - '8080:8080'
    volumes:
      - ./config:/etc/weir:ro
      - agent-data:/var/lib/weir
    secrets: [link]
    # The agent then stops first, and can send its last report.
    depends_on: [master]
    stop_grace_period: 30s
    restart: unless-stopped

  site:
    image: nginx:stable
    restart: unless-stopped

volumes:
  master-data:
  agent-data:

secrets:
  link:
    file: secrets/link
  admin-token:
    file: secrets/admin-token
