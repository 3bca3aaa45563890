package upstreamauth

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/cli"
)

func init() { cli.Register(checkConfig) }

// checkConfig fetches once from each credential's sources. It does not touch the storage.
func checkConfig(ctx caddy.Context, name string) error {
	module, err := ctx.AppIfConfigured(appName)
	if err != nil {
		return errors.New("the config does not use upstream_auth")
	}
	app := module.(*App)
	entries := app.all()
	if name != "" {
		e, err := app.find(name)
		if err != nil {
			return err
		}
		entries = []*entry{e}
	}

	reports := make(map[*binding]checkReport)
	for i, e := range entries {
		if i > 0 {
			fmt.Println()
		}
		fmt.Println(e.name)
		report, done := reports[e.binding]
		if !done {
			stop := cli.ShowProgress("  waiting for the issuer")
			report = e.check(app.ctx)
			stop()
			reports[e.binding] = report
		}
		if fmt.Print(report.text); report.failed {
			err = cli.ErrUnhealthy
		}
	}
	return err
}

type checkReport struct {
	text   string
	failed bool
}

func (e *entry) check(ctx context.Context) checkReport {
	var out strings.Builder
	for _, l := range e.chain {
		fmt.Fprintf(&out, "  %s: ", l.name)
		began := time.Now()
		// With no refresh token, a personal source only resolves its config.
		c, err := l.fetch(ctx, e.policy.timeout, credential.Request{})
		if err != nil && l.explain(err).LoginRequired {
			fmt.Fprintf(&out, "not tried: a refresh token may work only once, and the service may have other storage than this command\n"+
				"    to try it in the running service: caddy upstream-auth refresh %s (or login, if it needs one)\n", e.name)
			return checkReport{text: out.String()}
		}
		took := time.Since(began).Round(time.Millisecond)
		if err == nil {
			h := e.policy.hold(nil, result{Credential: c, fetched: began, lifetime: l.lifetime(&e.policy)}, systemClock(), 0)
			fmt.Fprintf(&out, "ok in %s; %s", took, describeLife(h))
			return checkReport{text: out.String()}
		}
		failure := l.explain(err)
		fmt.Fprintf(&out, "%s after %s: %s", strings.ReplaceAll(failure.Kind.String(), "_", " "), took, cli.Explain(describe(failure), "  "))
		if !e.policy.movesOn(failure) {
			if l != e.chain[len(e.chain)-1] {
				out.WriteString("  later sources are not tried, since this one is configured (see failover)\n")
			}
			break
		}
	}
	return checkReport{text: out.String(), failed: true}
}

func describeLife(h *held) string {
	switch {
	case h.doubtful:
		return fmt.Sprintf("but by this machine's clock the token expired %s ago; it would be used anyway\n"+
			"    fix: synchronise the clock (NTP) here and at the issuer, or renew the token where it is kept\n", cli.Rounded(time.Since(h.Expiry)))
	case h.expiry == never:
		return "no expiry; renews only after a rejection or a change\n"
	case h.expiry > 9*365*24*time.Hour:
		return fmt.Sprintf("lifetime %s; if the issuer counts in milliseconds, write: expires_from <path> ms\n", cli.Rounded(h.expiry))
	case h.Expiry.IsZero():
		return fmt.Sprintf("lifetime %s, assumed since none was found (check expires_from, or set lifetime); renews after %s\n", cli.Rounded(h.expiry), cli.Rounded(h.dueAt))
	}
	return fmt.Sprintf("lifetime %s; renews after %s\n", cli.Rounded(h.expiry), cli.Rounded(h.dueAt))
}
