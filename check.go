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
		_, err := l.identify()
		if err == nil && l.traits.Personal {
			fmt.Fprintf(&out, "not tried: a refresh token may work only once, and the service may have other storage than this command\n"+
				"    to try it in the running service: caddy upstream-auth refresh %s\n", e.name)
			return checkReport{text: out.String()}
		}
		var c credential.Credential
		if err == nil {
			c, err = l.fetch(ctx, e.policy.timeout, credential.Request{})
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
	case h.Expiry.IsZero():
		return fmt.Sprintf("lifetime %s, assumed since none was stated (see lifetime and expires_from); renews after %s\n", cli.Rounded(h.expiry), cli.Rounded(h.dueAt))
	}
	return fmt.Sprintf("lifetime %s; renews after %s\n", cli.Rounded(h.expiry), cli.Rounded(h.dueAt))
}
