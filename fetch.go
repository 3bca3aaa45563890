package upstreamauth

import (
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
)

// fetch is one run along a credential's chain, on a goroutine and a context of
// its own.
type fetch struct {
	refresher *refresher
	binding   *binding
	began     moment
	from      int // the source that was serving
	demand    demand
	replaced  bool // by a different credential; guarded by the refresher's lock
}

// fetchReport is what operators learn of a fetch.
type fetchReport struct {
	attempts []attempt
	took     time.Duration
	adopted  bool
	doubtful bool
	err      *credential.Error
}

func (f *fetch) run() {
	r := f.refresher
	out := f.binding.chain.fetch(r.ctx, chainRequest{
		policy:  &f.binding.policy,
		keepers: r.keepers,
		serving: f.from,
		force:   f.demand.forced(),
		offer:   f.offer,
		now:     func() time.Time { return r.clock().time() },
		hurry:   f.hurry,
		report:  r.storageReport,
	})

	var announce func()
	r.update(func() {
		now := r.clock()
		r.fetching = false
		r.fetches++
		r.last = &fetchReport{attempts: out.attempts, took: now.since(f.began), adopted: out.adopted, err: out.err}
		if out.err != nil {
			f.failed(out.err, now)
		} else {
			f.succeeded(out, now)
		}
		announce = r.announceFetch(now)
		if b := r.binding(); b != nil && b != f.binding {
			r.syncStorage()
		}
	})
	announce()
}

func (f *fetch) failed(err *credential.Error, now moment) {
	r := f.refresher
	r.failure = r.policy.fail(&r.snapshot, err, now, r.jitter())
	if r.demand.changed || r.demand.operator {
		r.endBackoff() // it came too late for this fetch
	}
	r.demand = f.demand.and(r.demand)
}

func (f *fetch) succeeded(out chainResult, now moment) {
	r := f.refresher
	if !out.adopted {
		f.install(r.policy.hold(r.held, out.result, now, r.jitter()), out.source, out.identity)
	}
	r.last.doubtful = r.held != nil && r.held.doubtful
	r.failure, r.firstTry = nil, moment{}

	// A rejection that came meanwhile is answered too, unless the same
	// credential came back from what may have been a cache.
	answered := f.demand
	if f.replaced || f.demand.forced() {
		answered = answered.and(r.demand)
		r.demand.rejected = false
	}
	// The path cools down until a replay there shows that the fetch helped.
	// Waiting for a replay to fail instead would miss those that are not replayed.
	if answered.rejected && !out.adopted {
		r.cooldowns.Strike(answered.path, now.steady(), r.policy.cooldown)
		if f.replaced {
			r.trial.Store(uint64(answered.path))
		}
	}
}

func (f *fetch) install(h *held, source int, identity string) {
	r := f.refresher
	if h.generation == 0 {
		r.generation++
		h.generation, f.replaced = r.generation, true
	}
	r.publish(h)
	r.serving, r.identity = source, identity
}

// offer considers a stored credential, and reports whether it ends the fetch.
// One that does not may still be better than nothing meanwhile.
func (f *fetch) offer(res result, source int, identity string) (enough bool) {
	r := f.refresher
	r.update(func() {
		now := r.clock()
		h := r.policy.hold(r.held, res, now, r.jitter())
		fresh := now.since(h.born) < h.dueAt
		isNew := h.generation == 0
		if fresh || r.held == nil || h.born.add(h.expiry).wall > r.held.born.add(r.held.expiry).wall {
			f.install(h, source, identity)
		}
		enough = fresh && !f.demand.operator && (isNew || !f.demand.rejected)
	})
	return enough
}

// hurry reports whether requests are about to fail for want of this fetch.
func (f *fetch) hurry() bool {
	r := f.refresher
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.waiters > 0 && r.clock().since(f.began) > r.policy.wait/2
}
