// Command bench measures the plugin beside a constant header and x/oauth2, and
// prints the tables of docs/performance.md. It needs Linux and a quiet machine.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/harness"
	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/idp"
)

var (
	binary = flag.String("caddy", "../bin/testcaddy", "a Caddy with the plugin and the baseline")
	only   = flag.String("only", "throughput,latency,scale,limits", "the parts to run")
	rounds = flag.Int("rounds", 150, "rounds of the throughput part")
	plot   = flag.String("plot", "../docs/latency.svg", "where the latency part draws")
)

func main() {
	flag.Parse()
	parts := map[string]func() error{"throughput": throughput, "latency": latency, "scale": scale, "limits": limits}
	for name := range strings.SplitSeq(*only, ",") {
		err := errors.New("no such part")
		if part := parts[name]; part != nil {
			err = part()
		}
		if err != nil {
			fmt.Fprintf(os.Stderr, "bench: %s: %v\n", name, err)
			os.Exit(1)
		}
	}
}

// variant is one way to put a credential on a request, in a Caddy of its own.
type variant struct {
	name, site string
	*harness.Caddy
}

func source(tokenURL, more string) string {
	return fmt.Sprintf("source oauth2 {\ntoken_url %s\nclient_id %s\nclient_secret %s\n%s\n}\n", tokenURL, idp.ClientID, idp.ClientSecret, more)
}

func onTransport(upstream, options string) string {
	return fmt.Sprintf("reverse_proxy %s {\ntransport upstream_auth {\n%s\n}\n}", upstream, options)
}

func onDirective(upstream, options string) string {
	return fmt.Sprintf("upstream_auth {\n%s\n}\nreverse_proxy %s", options, upstream)
}

// tokenVariants start with the floor and the baseline.
func tokenVariants(tokenURL, upstream string) []*variant {
	const constant = "Bearer ory_at_0123456789012345678901234567890123456789012.0123456789012345678901234567890123456789012"
	return []*variant{
		{name: "floor", site: fmt.Sprintf("request_header Authorization %q\nreverse_proxy %s", constant, upstream)},
		{name: "baseline", site: fmt.Sprintf("test_baseline %s %s %s\nreverse_proxy %s", tokenURL, idp.ClientID, idp.ClientSecret, upstream)},
		{name: "directive", site: onDirective(upstream, source(tokenURL, ""))},
		{name: "transport", site: onTransport(upstream, source(tokenURL, ""))},
	}
}

// running starts the variants for the length of measure.
func running(global string, variants []*variant, measure func() error) (err error) {
	for _, v := range variants {
		if v.Caddy, err = harness.NewCaddy(*binary); err != nil {
			return err
		}
		defer v.Close()
		v.Env = []string{"AWS_ACCESS_KEY_ID=id", "AWS_SECRET_ACCESS_KEY=key", "AWS_SESSION_TOKEN=" + strings.Repeat("t", 400)}
		if err := v.Start(v.Caddyfile("metrics\n"+global, v.site)); err != nil {
			return err
		}
	}
	return measure()
}

func quantile[T float64 | time.Duration](values []T, q float64) T {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)-1)+0.5)]
}

func table(title string, columns ...string) {
	fmt.Printf("\n%s\n\n| %s |\n|%s\n", title, strings.Join(columns, " | "), strings.Repeat("---|", len(columns)))
}

func mebibytes(n int64) string { return fmt.Sprintf("%.0f MiB", float64(n)/(1<<20)) }
