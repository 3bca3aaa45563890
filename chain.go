package upstreamauth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/secret"
	"github.com/upstream-auth/caddy-upstream-auth/internal/store"
)

// chain is a credential's sources, in order.
type chain []*link

type chainRequest struct {
	policy  *policy
	keepers []store.Keeper
	serving int // the source that served last, or -1
	force   bool

	// See [store.Job].
	offer  func(res result, source int, identity string) (enough bool)
	now    func() time.Time
	hurry  func() bool
	report func(error)
}

type chainResult struct {
	result
	source   int
	identity string
	adopted  bool // from storage, through offer
	attempts []attempt
	err      *credential.Error
}

// attempt is one source's part in a fetch.
type attempt struct {
	source   int
	identity credential.Identity // zero if the config did not resolve
	took     time.Duration
	err      *credential.Error
}

func (c chain) fetch(ctx context.Context, req chainRequest) chainResult {
	var attempts []attempt
	for _, i := range c.order(req) {
		began := time.Now()
		a, res, adopted := attempt{source: i}, result{}, false
		identity, err := c[i].identify()
		if err == nil {
			a.identity = identity
			res, err = c[i].renew(ctx, req, i, identity)
			adopted = errors.Is(err, store.ErrAdopted)
		}
		a.took = time.Since(began)
		if err == nil || adopted {
			return chainResult{result: res, source: i, identity: identity.Key, adopted: adopted, attempts: append(attempts, a)}
		}
		a.err = c[i].explain(err)
		attempts = append(attempts, a)
		if !req.policy.movesOn(a.err) || ctx.Err() != nil {
			break
		}
	}
	return chainResult{attempts: attempts, err: c.summary(attempts, req.serving)}
}

// order puts the source that served first. With failover the first source is
// always the preferred one, so that the chain returns to it.
func (c chain) order(req chainRequest) []int {
	var order []int
	for i := range c {
		if req.keepers[i].HasLogin() {
			return []int{i} // it is not safe until it is stored
		}
	}
	if req.serving >= 0 && !req.policy.failover {
		order = append(order, req.serving)
	}
	for i := range c {
		if !slices.Contains(order, i) {
			order = append(order, i)
		}
	}
	return order
}

// summary reports every attempt. Its kind decides whether the held credential
// may go stale, so it is that of the source that served, or else of the first
// that is configured.
func (c chain) summary(attempts []attempt, serving int) *credential.Error {
	decisive := attempts[0].err
	lines := make([]string, len(attempts))
	for i, a := range attempts {
		lines[i] = fmt.Sprintf("source %d (%s): %v", a.source+1, c[a.source].name, a.err)
		if a.err.Kind != credential.NotConfigured && (a.source == serving || decisive.Kind == credential.NotConfigured) {
			decisive = a.err
		}
	}
	if len(c) == 1 {
		return decisive
	}
	summary := *decisive
	summary.Err = errors.New(strings.Join(lines, "; "))
	return &summary
}

// changedSince reports whether the attempts might go differently now.
func (c chain) changedSince(ctx context.Context, attempts []attempt, keepers []store.Keeper) bool {
	return slices.ContainsFunc(attempts, func(a attempt) bool {
		l := c[a.source]
		identity, err := l.identify()
		if err != nil {
			return false
		}
		return identity != a.identity || l.store != nil && keepers[a.source].Changed(ctx, l.store, l.recordID(identity))
	})
}

const fetchesPerHost = 16

// hostTurns holds a *semaphore.Weighted for each issuer host.
var hostTurns sync.Map

// link is one source of a chain, with its storage and its limits.
type link struct {
	name   string // the source's type
	source credential.Source
	traits credential.Traits
	store  *store.Store // nil if it is not persisted

	// config is a digest of the source's JSON.
	config string

	// person is the credential's name, if the source is personal.
	person string
}

func (l *link) identify() (credential.Identity, error) {
	if source, ok := l.source.(credential.Identifier); ok {
		return source.Identify()
	}
	return credential.Identity{Key: l.config}, nil
}

// recordID is part of the storage format.
func (l *link) recordID(identity credential.Identity) string {
	return l.name + "-" + secret.Digest(l.name, identity.Key, l.person)[:32]
}

func (l *link) lifetime(p *policy) time.Duration { return cmp.Or(p.lifetime, l.traits.Lifetime) }

func (l *link) renew(ctx context.Context, req chainRequest, index int, identity credential.Identity) (result, error) {
	p := req.policy
	record, err := req.keepers[index].Renew(ctx, store.Job{
		Store:      l.store,
		ID:         l.recordID(identity),
		Configured: identity.RefreshToken,
		Personal:   l.traits.Personal,
		Patience:   p.timeout,
		Now:        req.now,
		Hurry:      req.hurry,
		Report:     req.report,
		Admit:      func(ctx context.Context) (func(), error) { return admit(ctx, identity.Host) },
		Fetch: func(ctx context.Context, refreshToken, token string) (credential.Credential, error) {
			return l.fetch(ctx, p.timeout, credential.Request{Force: req.force, RefreshToken: refreshToken, Token: token})
		},
		Offer: func(record store.Record) bool {
			c, ok := record.Credential()
			return ok && req.offer(result{c, record.FetchedAt, l.lifetime(p), true}, index, identity.Key)
		},
		Discard: func(record store.Record) time.Time {
			if record.ExpiresAt.IsZero() && l.lifetime(p) == 0 {
				return time.Time{}
			}
			return cmp.Or(record.ExpiresAt, record.FetchedAt.Add(l.lifetime(p))).Add(max(p.staleFor, 0))
		},
	})
	c, _ := record.Credential()
	return result{Credential: c, fetched: record.FetchedAt, lifetime: l.lifetime(p)}, err
}

func admit(ctx context.Context, host string) (leave func(), err error) {
	if host == "" {
		return func() {}, nil
	}
	entry, _ := hostTurns.LoadOrStore(host, semaphore.NewWeighted(fetchesPerHost))
	turns := entry.(*semaphore.Weighted)
	return func() { turns.Release(1) }, turns.Acquire(ctx, 1)
}

// fetch makes one attempt, and holds any source to the contract.
func (l *link) fetch(ctx context.Context, timeout time.Duration, req credential.Request) (c credential.Credential, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("timed out: no answer within %s", timeout))
	defer cancel()
	defer func() {
		// The value is left out: it could hold a secret.
		if recover() != nil {
			err = errors.New("the source panicked")
		}
	}()

	c, err = l.source.Fetch(ctx, req)
	switch keys := c.AWS; {
	case err != nil:
	case keys == credential.AWSKeys{}:
		err = secret.CheckToken(c.Token)
	case keys.AccessKeyID == "" || keys.SecretAccessKey == "":
		err = errors.New("the AWS keys lack an id or a secret")
	default:
		err = secret.CheckToken(keys.AccessKeyID + keys.SessionToken)
	}
	return c, err
}

// explain returns err as a copy that says what to run, if a login is the cure.
func (l *link) explain(err error) *credential.Error {
	e := *credential.AsError(err)
	if e.Kind != credential.NotConfigured && e.Kind != credential.Refused {
		e.Kind = credential.Unavailable
	}
	e.LoginRequired = e.LoginRequired && l.traits.Personal
	if e.LoginRequired && e.Hint == "" {
		e.Hint = "run: caddy upstream-auth login " + l.person
	}
	return &e
}

// withHint returns err's text, followed by what to try.
func withHint(err error) string {
	if hint := credential.AsError(err).Hint; hint != "" {
		return err.Error() + "; " + hint
	}
	return err.Error()
}
