// Package caddytest tests the plugin as users meet it: in a Caddy process.
package caddytest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/harness"
	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/idp"
)

// binary is built with the race detector.
var binary string

func TestMain(m *testing.M) {
	binary, _ = filepath.Abs("../bin/testcaddy-race")
	build := exec.Command("go", "build", "-C", "testcaddy", "-race", "-o", binary, ".")
	if out, err := build.CombinedOutput(); err != nil {
		fmt.Printf("building Caddy: %v\n%s", err, out)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// mode is a way to put the plugin on a route.
type mode string

const (
	directive mode = "directive"
	transport mode = "transport"
)

// bothModes runs a test with the directive and with the transport.
func bothModes(t *testing.T, test func(*testing.T, mode)) {
	t.Parallel()
	for _, m := range []mode{directive, transport} {
		t.Run(string(m), func(t *testing.T) {
			t.Parallel()
			test(t, m)
		})
	}
}

// route proxies to upstream with a credential's name, options or both.
func (m mode) route(name, options, upstream string, proxyOptions ...string) string {
	more := strings.Join(proxyOptions, "\n")
	if m == directive {
		return fmt.Sprintf("upstream_auth %s {\n%s\n}\nreverse_proxy %s {\n%s\n}\n", name, options, upstream, more)
	}
	return fmt.Sprintf("reverse_proxy %s {\n%s\ntransport upstream_auth %s {\n%s\n}\n}\n", upstream, more, name, options)
}

func block(head string, lines ...string) string {
	return head + " {\n" + strings.Join(lines, "\n") + "\n}\n"
}

// named returns the global option with one credential, api.
func named(lines ...string) string { return block("upstream_auth", block("credential api", lines...)) }

func oauth2(issuer *idp.Front, lines ...string) string {
	return block("source oauth2", append(lines, "token_url "+issuer.TokenURL(), "client_id "+idp.ClientID, "client_secret {env.SECRET}")...)
}

func closing[T interface{ Close() }](t *testing.T, server T) T {
	t.Cleanup(server.Close)
	return server
}

func fosite(t *testing.T, lifetime time.Duration) *idp.Fosite {
	return closing(t, idp.NewFosite(lifetime))
}

func upstream(t *testing.T, valid func(string) bool, handler http.HandlerFunc) *harness.Upstream {
	if handler == nil {
		handler = harness.Digest
	}
	return closing(t, harness.NewUpstream(valid, handler))
}

func serve(t *testing.T, handler http.HandlerFunc) *harness.Upstream {
	return closing(t, harness.Serve(handler))
}

var crash = regexp.MustCompile(`DATA RACE|panic|fatal error`)

// caddy is a process that fails its test on a race or a panic.
type caddy struct {
	*harness.Caddy
	t            *testing.T
	global, site string
}

func newCaddy(t *testing.T, env ...string) *caddy {
	t.Helper()
	process, err := harness.NewCaddy(binary)
	must(t, err)
	c := &caddy{Caddy: process, t: t}
	c.Env = append([]string{"SECRET=" + idp.ClientSecret, "PASSWORD=" + idp.Password}, env...)
	t.Cleanup(func() {
		defer c.Close()
		log := c.Log()
		if at := crash.FindStringIndex(log); at != nil {
			t.Error(log[at[0]:min(len(log), at[0]+12_000)])
		} else if t.Failed() {
			t.Log(log[max(0, len(log)-6000):])
		}
	})
	return c
}

func start(t *testing.T, global, site string, env ...string) *caddy {
	t.Helper()
	return newCaddy(t, env...).start(global, site)
}

func (c *caddy) start(global, site string) *caddy {
	c.t.Helper()
	c.global, c.site = global, site
	must(c.t, c.Start(c.Caddyfile(global, site)))
	return c
}

func (c *caddy) restart() {
	c.t.Helper()
	c.Stop(syscall.SIGTERM)
	c.start(c.global, c.site)
}

func (c *caddy) reload(global, site string) {
	c.t.Helper()
	c.global, c.site = global, site
	must(c.t, c.Reload(c.Caddyfile(global, site)))
}

// want sends a GET and checks its status.
func (c *caddy) want(status int, path string, headers ...string) harness.Response {
	c.t.Helper()
	res := harness.Get(c.URL+path, headers...)
	if res.Status != status {
		c.t.Fatalf("GET %s %q: status %d, want %d; %s %q", path, headers, res.Status, status, res.Header.Get("Proxy-Status"), res.Body)
	}
	return res
}

// until sends GETs until one has the status.
func (c *caddy) until(status int) (res harness.Response) {
	c.t.Helper()
	eventually(c.t, fmt.Sprint("status ", status), func() bool {
		res = harness.Get(c.URL)
		return res.Status == status
	})
	return res
}

// run runs caddy upstream-auth, and checks its exit code.
func (c *caddy) run(wantCode int, args ...string) string {
	c.t.Helper()
	cmd := c.Command(append([]string{"upstream-auth"}, args...)...)
	out, _ := cmd.CombinedOutput()
	if code := cmd.ProcessState.ExitCode(); code != wantCode {
		c.t.Fatalf("%v: exit code %d, want %d:\n%s", args, code, wantCode, out)
	}
	return string(out)
}

const credentials = "/upstream_auth/credentials"

type failure struct{ Kind, Message, Hint string }

type status struct {
	Name, State, Source string
	Fetching            bool
	ExpiresAt           time.Time `json:"expires_at"`
	NextFetchAt         time.Time `json:"next_fetch_at"`
	LastError           failure   `json:"last_error"`
	StorageError        failure   `json:"storage_error"`
	Attempts            []struct {
		Source string
		Error  failure
	}
	Login struct {
		UserCode string `json:"user_code"`
	}
}

func (c *caddy) statuses() (all []status) {
	c.t.Helper()
	res := c.Admin(http.MethodGet, credentials)
	if err := json.Unmarshal([]byte(res.Body), &all); err != nil {
		c.t.Fatalf("status %d %q: %v", res.Status, res.Body, err)
	}
	return all
}

// status returns that of the first credential.
func (c *caddy) status() status {
	c.t.Helper()
	return c.statuses()[0]
}

func (c *caddy) awaitState(state string) status {
	c.t.Helper()
	var s status
	eventually(c.t, "state "+state, func() bool {
		s = c.status()
		return s.State == state
	})
	return s
}

func (c *caddy) refresh() {
	c.t.Helper()
	if res := c.Admin(http.MethodPost, credentials+"/api/refresh?wait=80s"); res.Status != http.StatusOK {
		c.t.Fatalf("refresh: %d %s", res.Status, res.Body)
	}
}

// write puts a file in Caddy's home, and returns its path.
func (c *caddy) write(name, content string) string {
	c.t.Helper()
	must(c.t, os.WriteFile(c.Path(name+".new"), []byte(content), 0o600))
	must(c.t, os.Rename(c.Path(name+".new"), c.Path(name)))
	return c.Path(name)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func atMost[T int | int64](t *testing.T, what string, got, most T) {
	t.Helper()
	if got > most {
		t.Errorf("%s: got %v, want at most %v", what, got, most)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func lacks(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if at := strings.Index(text, part); at >= 0 {
			t.Errorf("found %q in: %s", part, text[max(0, at-300):min(len(text), at+300)])
		}
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	if !harness.Eventually(done) {
		t.Fatalf("waited in vain for %s", what)
	}
}

func noneFailed(t *testing.T, tally *harness.Tally) {
	t.Helper()
	if f := tally.FirstFailure; tally.Failed > 0 {
		t.Errorf("%d of %d requests failed; the first: %d %s %q", tally.Failed, tally.Sent, f.Status, f.Header.Get("Proxy-Status"), f.Body)
	}
}

func sum(body []byte) string { return harness.Sum(bytes.NewReader(body)) }

func anyToken(string) bool { return true }

// echo answers with the request's line and headers.
func echo(w http.ResponseWriter, r *http.Request) {
	fmt.Fprintf(w, "%s %s\r\nHost: %s\r\n", r.Method, r.RequestURI, r.Host)
	_ = r.Header.Write(w)
}
