package upstreamauth

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/internal/cooldown"
	"github.com/upstream-auth/caddy-upstream-auth/internal/store"
)

// How often a backoff is rechecked: by itself, and at most under rejections.
const (
	recheckInterval = 2 * time.Second
	minRecheckGap   = 25 * time.Millisecond
)

// refresher is one credential's life: it serves, renews and falls back. It
// outlives configs, and runs on the binding of the newest one that started.
// When idle it has a timer and no goroutine.
type refresher struct {
	// These are all that a request touches while the credential is fresh.
	fresh atomic.Pointer[held]
	used  atomic.Bool   // since the last fetch began
	trial atomic.Uint64 // the cooldown.Key of a path that has yet to judge its new credential

	clock   func() moment
	jitter  func() float64
	ctx     context.Context // ends when no config has the credential
	cancel  context.CancelFunc
	keepers []store.Keeper // one for each source

	mu sync.Mutex
	snapshot
	bindings []*binding
	policy   *policy
	timer    *time.Timer
	timerAt  moment        // zero while the timer is not set
	changed  chan struct{} // closed at the next change; nil if nobody waits
	waiters  int

	generation uint64
	fetches    uint64 // finished ones
	serving    int    // the source that served, or -1
	identity   string // that source's, when it did
	last       *fetchReport
	rechecking bool
	rechecks   uint64 // finished ones

	cooldowns cooldown.Table
	login     *login
	announced announced
}

func newRefresher(p *policy, sources int) *refresher {
	r := &refresher{clock: systemClock, jitter: rand.Float64, policy: p, keepers: make([]store.Keeper, sources), serving: -1}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// Destruct stops the refresher. Requests in flight may still send what it holds.
func (r *refresher) Destruct() error {
	r.cancel()
	r.update(func() {})
	return nil
}

// attach lets a config that has started take the credential over.
func (r *refresher) attach(b *binding) {
	r.update(func() {
		r.rebind(append(r.bindings, b))
		if b.policy.start == startRequired && !r.usable() {
			r.endBackoff() // the load must not fail on an old answer
		}
	})

	// A reload is when an operator expects an edited file to count.
	r.mu.Lock()
	serving, identity := r.serving, r.identity
	r.mu.Unlock()
	if serving >= 0 {
		if now, err := b.chain[serving].identify(); err == nil && now.Key != identity {
			r.sourceChanged(serving)
		}
	}
}

// detach hands the credential back to the config before, if that still runs.
func (r *refresher) detach(b *binding) {
	r.update(func() {
		r.rebind(slices.DeleteFunc(r.bindings, func(other *binding) bool { return other == b }))
	})
}

func (r *refresher) rebind(bindings []*binding) {
	r.bindings = bindings
	b := r.binding()
	if b == nil {
		return
	}
	r.policy = &b.policy
	if r.held != nil {
		h := *r.held
		if h.Expiry.IsZero() {
			h.expiry = assumed(b.chain[r.serving].lifetime(r.policy))
		}
		r.publish(r.policy.plan(h))
	}
	if !b.persists() {
		r.announced.storageErr = nil
	}
	r.syncStorage()
}

// syncStorage makes sure that the storage in charge has the refresh tokens: it
// may be another than the one that they were written to.
func (r *refresher) syncStorage() {
	for i, l := range r.binding().chain {
		if l.traits.Personal && l.store != nil {
			go func() {
				if err := r.keepers[i].Sync(r.ctx, l.store); err != nil && r.ctx.Err() == nil {
					r.storageReport(err)
				}
			}()
		}
	}
}

// binding returns the one in charge, or nil.
func (r *refresher) binding() *binding {
	if len(r.bindings) == 0 {
		return nil
	}
	return r.bindings[len(r.bindings)-1]
}

// sourceChanged asks for a fetch at once, unless another source is serving.
func (r *refresher) sourceChanged(source int) {
	r.update(func() {
		if r.serving < 0 || r.serving == source || r.policy.failover && source < r.serving {
			r.demand.changed = true
			if r.held != nil {
				r.markUsed() // or a lazy credential would go on sending the old one
			}
			r.endBackoff()
		}
	})
}

// update makes a change under the lock, acts on it, and wakes all who wait.
func (r *refresher) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	r.schedule(r.clock())
	if r.changed != nil {
		close(r.changed)
		r.changed = nil
	}
}

func (r *refresher) publish(h *held) {
	r.held = h
	r.fresh.Store(h)
}

func (r *refresher) endBackoff() {
	if r.failure != nil {
		r.failure.pause = 0
	}
}

// idle reports whether no fetch is planned, whatever the time.
func (r *refresher) idle() bool {
	return r.binding() == nil || r.ctx.Err() != nil || r.policy.start == startLazy && !r.used.Load()
}

// schedule starts a fetch if it is time, and otherwise sets the timer.
func (r *refresher) schedule(now moment) {
	wait := r.nextFetch(now)
	switch {
	case r.fetching:
	case wait == 0 && !r.idle():
		r.startFetch(now)
	case wait == 0, wait == never, r.binding() == nil, r.ctx.Err() != nil:
		if r.timer != nil {
			r.timer.Stop()
		}
		r.timerAt = moment{}
	case r.failure != nil:
		r.wakeWithin(now, min(wait, recheckInterval))
	default:
		r.wakeWithin(now, wait)
	}
}

// wakeWithin never puts the timer off, so that traffic cannot starve it.
func (r *refresher) wakeWithin(now moment, wait time.Duration) {
	at := now.add(wait)
	switch {
	case r.timer == nil:
		r.timer = time.AfterFunc(wait, r.wake)
	case r.timerAt.isZero() || at.monotonic < r.timerAt.monotonic:
		r.timer.Reset(wait)
	default:
		return
	}
	r.timerAt = at
}

func (r *refresher) wake() {
	r.update(func() {
		r.timerAt = moment{}
		if r.nextFetch(r.clock()) > 0 {
			r.recheck()
		}
	})
}

// recheck ends a backoff if a secret has changed, or another instance has had
// more luck. It asks nothing of the issuer.
func (r *refresher) recheck() {
	if !r.backingOff() || r.idle() || r.rechecking {
		return
	}
	r.rechecking = true
	chain, attempts := r.binding().chain, r.last.attempts
	go func() {
		time.Sleep(minRecheckGap)
		changed := chain.changedSince(r.ctx, attempts, r.keepers)
		r.update(func() {
			r.rechecks++
			if r.rechecking = false; changed {
				r.endBackoff()
			}
		})
	}()
}

// wait releases the lock until the next change, for at most d.
func (r *refresher) wait(ctx context.Context, d time.Duration) error {
	if r.changed == nil {
		r.changed = make(chan struct{})
	}
	changed := r.changed
	r.waiters++
	r.mu.Unlock()
	defer func() {
		r.mu.Lock()
		r.waiters--
	}()

	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-changed:
	case <-timer.C:
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

func (r *refresher) startFetch(now moment) {
	if r.firstTry.isZero() {
		r.firstTry = now
	}
	f := &fetch{refresher: r, binding: r.binding(), demand: r.demand, began: now, from: r.serving}
	r.fetching, r.lastFetch, r.demand = true, now, demand{}
	r.used.Store(false)
	go f.run()
}
