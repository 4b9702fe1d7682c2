version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, durationcheck, errorlint, gocritic, lll, misspell, nilnesserr, revive, unconvert, unparam, wastedassign]
  exclusions:
    presets: [std-error-handling]
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    gocritic:
      # No call or increment in the initialiser of an if or a switch.
      enabled-checks: [initClause]
    lll:
      # It leaves out //go:generate lines by itself.
      line-length: 140
      tab-width: 4
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [meshflow]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
