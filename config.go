package upstreamauth

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/upstream-auth/caddy-upstream-auth/internal/cooldown"
)

// Credential says where a credential comes from and how it is kept fresh.
type Credential struct {
	// Where it comes from. Several sources make a chain, which is tried in
	// order and moves past a source only if that is not configured.
	SourcesRaw []json.RawMessage `json:"sources,omitempty" caddy:"namespace=upstream_auth.sources inline_key=source"`

	// Moves along the chain after any failure. By default a chain stays with
	// the source that served, so that a time-out cannot change who we are.
	Failover bool `json:"failover,omitempty"`

	// When the first fetch happens. "background" (the default) fetches at
	// start-up without delaying it; "lazy" on first use, and stops renewing
	// after a lifetime with no use; "required" fails the config load if the
	// first fetch fails.
	Start string `json:"start,omitempty"`

	// The fraction of its lifetime after which it is due. Default: 0.9.
	RefreshAt float64 `json:"refresh_at,omitempty"`

	// How long before its expiry it is due, if that is earlier. It is never
	// due before half its lifetime. Default: 2m.
	RefreshBefore caddy.Duration `json:"refresh_before,omitempty"`

	// With less than this left, it is stale. At most a quarter of the
	// lifetime counts. Default: 30s.
	MinValidity caddy.Duration `json:"min_validity,omitempty"`

	// The lifetime to assume when the issuer states none. Default: 1h for
	// oauth2, login and exec; no expiry for the other sources.
	Lifetime caddy.Duration `json:"lifetime,omitempty"`

	// The limit on one fetch from one source. Default: 30s.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// How long a request with nothing to send waits for a fetch. Default: 10s.
	Wait caddy.Duration `json:"wait,omitempty"`

	// How long the first fetch to replace a stale credential may hold up
	// requests before they send the stale one. Default: 1s.
	StaleAfter caddy.Duration `json:"stale_after,omitempty"`

	// How long past its expiry it is sent while the issuer is unavailable.
	// If negative, a stale credential is never sent. Default: 1h.
	StaleFor caddy.Duration `json:"stale_for,omitempty"`

	// The pause after the first failed fetch. Default: 1s.
	Backoff caddy.Duration `json:"backoff,omitempty"`

	// The longest pause after a failed fetch. Default: 1m.
	BackoffMax caddy.Duration `json:"backoff_max,omitempty"`

	// By how much the pause grows with each failure. Default: 1.5.
	BackoffFactor float64 `json:"backoff_factor,omitempty"`

	// How long rejections of a method and path start no fetch, after a new
	// credential was rejected there too. It grows fourfold. Default: 2s.
	Cooldown caddy.Duration `json:"cooldown,omitempty"`

	// The longest cooldown. Default: 2m.
	CooldownMax caddy.Duration `json:"cooldown_max,omitempty"`

	// Whether it is kept in storage, and so shared with other instances.
	// Default: on for oauth2 and login, off for the other sources.
	Persist *bool `json:"persist,omitempty"`
}

const (
	startBackground = "background"
	startLazy       = "lazy"
	startRequired   = "required"
)

// policy is a [Credential]'s settings with the defaults filled in. Two are
// equal if they behave alike.
type policy struct {
	failover                             bool
	start                                string
	refreshAt, backoffFactor             float64
	refreshBefore, minValidity, lifetime time.Duration
	timeout, wait, staleAfter, staleFor  time.Duration
	backoff, backoffMax                  time.Duration
	cooldown                             cooldown.Limits
}

func (c *Credential) policy() (policy, error) {
	var negative bool
	or := func(d caddy.Duration, otherwise time.Duration) time.Duration {
		negative = negative || d < 0
		return cmp.Or(time.Duration(d), otherwise)
	}
	p := policy{
		failover:      c.Failover,
		start:         cmp.Or(c.Start, startBackground),
		refreshAt:     cmp.Or(c.RefreshAt, 0.9),
		refreshBefore: or(c.RefreshBefore, 2*time.Minute),
		minValidity:   or(c.MinValidity, 30*time.Second),
		lifetime:      or(c.Lifetime, 0),
		timeout:       or(c.Timeout, 30*time.Second),
		wait:          or(c.Wait, 10*time.Second),
		staleAfter:    or(c.StaleAfter, time.Second),
		staleFor:      max(cmp.Or(time.Duration(c.StaleFor), time.Hour), -1),
		backoff:       or(c.Backoff, time.Second),
		backoffFactor: cmp.Or(c.BackoffFactor, 1.5),
		cooldown:      cooldown.Limits{First: or(c.Cooldown, 2*time.Second)},
	}
	p.backoffMax = or(c.BackoffMax, max(time.Minute, p.backoff))
	p.cooldown.Longest = or(c.CooldownMax, max(2*time.Minute, p.cooldown.First))

	switch {
	case negative:
		return p, errors.New("a duration is negative; only stale_for may be, to turn it off")
	case p.start != startBackground && p.start != startLazy && p.start != startRequired:
		return p, fmt.Errorf("unknown start %q; accepted: background, lazy, required", p.start)
	case !(p.refreshAt > 0 && p.refreshAt <= 1):
		return p, errors.New("refresh_at is a fraction of the lifetime, above 0 and at most 1")
	case !(p.backoffFactor >= 1 && p.backoffFactor <= 1000):
		return p, errors.New("the factor of backoff is from 1 to 1000")
	case p.backoffMax < p.backoff:
		return p, errors.New("the longest backoff is shorter than the first")
	case p.cooldown.Longest < p.cooldown.First:
		return p, errors.New("the longest cooldown is shorter than the first")
	}
	return p, nil
}
