//go:build interop

package caddytest

import (
	"net/http"
	"regexp"
	"testing"
)

func TestAlertRules(t *testing.T) {
	t.Parallel()
	c := start(t, named("source static t"), "respond ok")
	rules := examples(t, "yaml", "../docs/operations.md")[0].text
	contains(t, output(t, "promtool", "check", "rules", c.write("rules.yml", rules)), "SUCCESS: 4 rules")
	contains(t, c.Admin(http.MethodGet, "/metrics").Body, regexp.MustCompile(`caddy_\w+`).FindAllString(rules, -1)...)
}
