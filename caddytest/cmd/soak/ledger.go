package main

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/harness"
)

// ledger counts what happened, and knows when a failure has an excuse.
type ledger struct {
	mu       sync.Mutex
	counts   map[string]int
	excuses  []*excuse
	failures []string
}

// excuse is a time in which a node reloads and so closes connections, or, with
// no node, in which no valid token can be had.
type excuse struct {
	node *harness.Caddy
	end  time.Time // zero while it lasts
}

func (l *ledger) count(what string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.counts == nil {
		l.counts = make(map[string]int)
	}
	l.counts[what]++
}

func (l *ledger) fail(how string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failures = append(l.failures, time.Now().Format(time.StampMilli)+" "+how)
}

func (l *ledger) excuse(node *harness.Caddy) (end func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := &excuse{node: node}
	l.excuses = append(l.excuses, e)
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		e.end = time.Now()
	}
}

func (l *ledger) excused(node *harness.Caddy, began time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.excuses, func(e *excuse) bool { return e.node == node && (e.end.IsZero() || e.end.After(began)) })
}

func (l *ledger) judge(node *harness.Caddy, began time.Time, res harness.Response, want string) {
	l.count("requests")
	switch {
	case res.Status == http.StatusOK && res.Body == want:
	case (res.Status == http.StatusUnauthorized || res.Status == http.StatusServiceUnavailable) && l.excused(nil, began):
		l.count("failed: revoked while the issuer was down")
	case res.Status == 0 && l.excused(node, began):
		l.count("failed: connection closed by a reload")
	default:
		l.fail(fmt.Sprintf("%s: %d %s %q", node.Address, res.Status, res.Header.Get("Proxy-Status"), res.Body))
	}
}

func (l *ledger) report() error {
	for _, what := range slices.Sorted(maps.Keys(l.counts)) {
		fmt.Printf("%-40s %d\n", what, l.counts[what])
	}
	fmt.Printf("%-40s %d\n", "failed with no excuse", len(l.failures))
	if len(l.failures) > 0 {
		return fmt.Errorf("requests failed:\n%s", strings.Join(l.failures[:min(len(l.failures), 20)], "\n"))
	}
	return nil
}
