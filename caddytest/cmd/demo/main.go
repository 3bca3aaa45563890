// Command demo sends traffic through Caddyfile.example while the issuer is
// cold, revokes the token, and goes down. It fails if any request does.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/harness"
	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/idp"
)

var (
	binary = flag.String("caddy", "../bin/caddy", "a Caddy with the plugin")
	config = flag.String("config", "../Caddyfile.example", "the Caddyfile")
	keep   = flag.Bool("keep", false, "stay up for curl afterwards")
)

const shortLifetime = 4 * time.Second

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	issuer := idp.NewFosite(time.Hour)
	defer issuer.Close()
	// Like many APIs, this one allows some leeway past a token's expiry.
	api := harness.NewUpstream(issuer.Known, nil)
	defer api.Close()

	issuer.Disturb(idp.Fault{Hang: true})
	caddy, err := startCaddy(issuer, api)
	if err != nil {
		return err
	}
	defer caddy.Close()
	_, port, _ := net.SplitHostPort(caddy.Address)
	url := "http://localhost:" + port + "/"
	get := func(int) harness.Response { return harness.Get(url) }
	fmt.Printf("issuer (ory/fosite) %s\nAPI                 %s\nCaddy               %s\n\n", issuer.URL, api.URL, url)

	scenes := []struct {
		name string
		play func() *harness.Tally
	}{
		{"cold start, slow issuer", func() *harness.Tally {
			time.AfterFunc(time.Second/2, issuer.Heal)
			return harness.Burst(200, get)
		}},
		{"token revoked", func() *harness.Tally {
			issuer.SetLifetime(shortLifetime)
			issuer.Revoke()
			return harness.Burst(200, get)
		}},
		{"issuer down past expiry", func() *harness.Tally {
			issuer.Disturb(idp.Fault{Status: http.StatusInternalServerError})
			stop := harness.Steady(slices.Repeat([]string{url}, 4)...)
			time.Sleep(2 * shortLifetime)
			issuer.SetLifetime(time.Hour)
			issued := len(issuer.Issued())
			issuer.Heal()
			harness.Eventually(func() bool { return len(issuer.Issued()) > issued })
			return stop()
		}},
	}
	const row = "%-25v %9v %7v %8v %8v\n"
	fmt.Printf(row, "", "requests", "failed", "fetches", "slowest")
	var fetches int
	for _, scene := range scenes {
		tally := scene.play()
		fmt.Printf(row, scene.name, tally.Sent, tally.Failed, issuer.Fetches()-fetches, tally.Slowest.Round(time.Millisecond))
		if fetches = issuer.Fetches(); tally.Failed > 0 {
			err = errors.Join(err, fmt.Errorf("%s: a request got %d: %s", scene.name, tally.FirstFailure.Status, tally.FirstFailure.Body))
		}
	}

	if *keep && err == nil {
		fmt.Printf("\nUp until Ctrl-C. Try:\n  curl -i %s   # 401: no token\n  curl -i %s\n  %s upstream-auth status --address unix/%s\n",
			api.URL, url, caddy.Binary, caddy.Path("admin.sock"))
		<-ctx.Done()
	}
	return err
}

func startCaddy(issuer *idp.Fosite, api *harness.Upstream) (*harness.Caddy, error) {
	caddyfile, err := os.ReadFile(*config)
	if err != nil {
		return nil, err
	}
	caddy, err := harness.NewCaddy(*binary)
	if err != nil {
		return nil, err
	}
	_, port, _ := net.SplitHostPort(caddy.Address)
	caddy.Env = []string{
		"PORT=" + port, "UPSTREAM=" + api.URL,
		"TOKEN_URL=" + issuer.TokenURL(), "CLIENT_ID=" + idp.ClientID, "CLIENT_SECRET=" + idp.ClientSecret,
	}
	if err := caddy.Start(string(caddyfile)); err != nil {
		caddy.Close()
		return nil, err
	}
	return caddy, nil
}
