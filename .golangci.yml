version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocritic
    - gosec
    - misspell
    - modernize
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    gosec:
      excludes:
        - G101 # names such as "client_secret" are this project's subject
        - G117 # and so are config fields that hold one
        - G304 # operators name the files that are read
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
    rules:
      # Tests start servers and programs of their own, on loopback.
      - path: _test\.go$|^caddytest/
        linters: [gosec]

formatters:
  enable:
    - gci
    - gofumpt
  settings:
    gci:
      sections: [standard, default, "prefix(github.com/upstream-auth/caddy-upstream-auth)"]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
