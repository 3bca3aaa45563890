package upstreamauth

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/cooldown"
	"github.com/upstream-auth/caddy-upstream-auth/internal/status"
)

// What requests ask of a refresher.

const maxWaiters = 10_000

// outcome is how a request fared.
type outcome int

const (
	outcomeFresh outcome = iota
	outcomeStale
	outcomeWaited
	outcomeDenied
	outcomeFailed
	outcomes
)

var outcomeNames = [outcomes]string{"fresh", "stale", "waited", "denied", "failed"}

// acquire returns a credential to send. The error is ctx's or a [*refusal].
func (r *refresher) acquire(ctx context.Context) (*held, outcome, error) {
	if h := r.fresh.Load(); h != nil && r.clock().since(h.born) < h.dueAt {
		r.markUsed()
		return h, outcomeFresh, nil
	}
	return r.acquireSlowly(ctx)
}

// markUsed reads first, so that cores share the flag and do not fight over it.
func (r *refresher) markUsed() {
	if !r.used.Load() {
		r.used.Store(true)
	}
}

func (r *refresher) acquireSlowly(ctx context.Context) (*held, outcome, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	began, result := r.clock(), outcomeFresh
	now := began
	for ; ; now = r.clock() {
		r.markUsed()
		r.schedule(now)
		patience := r.policy.patience(&r.snapshot, now, now.since(began))
		if patience <= 0 || !r.mayWait() {
			break
		}
		if err := r.wait(ctx, patience); err != nil {
			return nil, outcomeFailed, err
		}
		result = outcomeWaited
	}

	switch r.policy.age(&r.snapshot, now) {
	case status.Empty:
		r.announceState(now)
		return nil, outcomeFailed, r.unavailable(now)
	case status.Stale:
		r.announceState(now)
		return r.held, outcomeStale, nil
	default:
		return r.held, result, nil
	}
}

func (r *refresher) mayWait() bool { return r.waiters < maxWaiters && r.ctx.Err() == nil }

func (r *refresher) unavailable(now moment) *refusal {
	u := &refusal{status: http.StatusServiceUnavailable, cause: "the issuer is unavailable", retryAfter: r.nextFetch(now)}
	switch {
	case r.ctx.Err() != nil:
		u.cause = "the credential is no longer configured"
	case r.waiters >= maxWaiters && !r.backingOff():
		u.cause = "10000 requests, the limit, are already waiting for the credential"
	case r.failure == nil:
		u.cause = "the issuer has not answered yet"
	case r.announced.storageErr != nil && errors.Is(r.failure.err, r.announced.storageErr):
		u.cause = "the credential's storage is failing"
	case r.failure.err.LoginRequired:
		u.cause = "the credential needs a new login; " + r.failure.err.Hint
	case r.failure.err.Kind == credential.Refused:
		u.cause = "the issuer refused the credential"
	case r.failure.err.Kind == credential.NotConfigured:
		u.cause = "the credential's source is not configured"
	}
	if u.retryAfter == never {
		u.retryAfter = 0
	}
	return u
}

// rejection is an upstream's no to a credential.
type rejection struct {
	sent *held
	path cooldown.Key

	// replacement means that sent already took the place of a rejected one.
	replacement bool

	// final means that no replay will follow, so that a new credential only
	// serves the caller's next try.
	final bool
}

// replace returns a different credential than the rejected one, or nil if none
// is to be had. The error is ctx's or a [*refusal].
func (r *refresher) replace(ctx context.Context, rej rejection) (*held, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	began := r.clock()
	if r.held != nil && r.held.generation == rej.sent.generation {
		r.trial.CompareAndSwap(uint64(rej.path), 0)
		if rej.replacement {
			r.cooldowns.Strike(rej.path, began.steady(), r.policy.cooldown)
		}
		if !r.cooldowns.Active(rej.path, began.steady()) {
			r.demand = r.demand.and(demand{rejected: true, path: rej.path})
		}
	}
	// Another instance's renewal may be what killed the credential.
	rechecks := r.rechecks
	r.markUsed()
	r.recheck()
	patience := r.policy.wait
	if rej.final {
		patience = min(patience, r.policy.staleAfter)
	}

	now := began
	for ; ; now = r.clock() {
		r.markUsed()
		r.schedule(now)
		age := r.policy.age(&r.snapshot, now)
		if age != status.Empty && r.held.generation != rej.sent.generation {
			return r.held, nil
		}
		coming := r.fetching || r.rechecking && r.rechecks == rechecks || !r.backingOff() && (r.demand.any() || age != status.Fresh)
		if !coming || now.since(began) >= patience || !r.mayWait() {
			break
		}
		if err := r.wait(ctx, patience-now.since(began)); err != nil {
			return nil, err
		}
	}
	if r.outage(rej.sent, now) {
		return nil, r.unavailable(now)
	}
	return nil, nil
}

// accepted says that a replay went through, so that the token was the cause.
func (r *refresher) accepted(path cooldown.Key) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cooldowns.Clear(path)
	r.trial.CompareAndSwap(uint64(path), 0)
}

// served says that a first attempt went through. Where requests are not
// replayed, that is the only sign that a new credential helped.
func (r *refresher) served(method, path string) {
	trial := cooldown.Key(r.trial.Load())
	if trial == 0 || trial != cooldown.KeyOf(method, path) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	// The cooldown runs out first: a path may reject only some of its requests.
	if !r.cooldowns.Active(trial, r.clock().steady()) && r.trial.CompareAndSwap(uint64(trial), 0) {
		r.cooldowns.Clear(trial)
	}
}

// awaitCredential waits, through any backoff, until there is a credential to
// send or patience has run out. The error is ctx's.
func (r *refresher) awaitCredential(ctx context.Context, patience time.Duration) error {
	_ = r.await(ctx, patience, func() bool { // acquire tells the outcome
		r.markUsed()
		r.schedule(r.clock())
		return r.policy.age(&r.snapshot, r.clock()) != status.Empty
	})
	return ctx.Err()
}
