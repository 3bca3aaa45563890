package upstreamauth

import (
	"cmp"
	"math"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/cooldown"
	"github.com/upstream-auth/caddy-upstream-auth/internal/status"
)

// Every decision about a credential is made here, by pure functions of a
// snapshot and a time. Randomness comes in as a number from 0 to 1.

const (
	// never is far off, and still safe to add to.
	never = time.Duration(math.MaxInt64 / 4)

	minFetchGap = time.Second

	// Failed logins lock accounts, so refusals back off faster and further.
	refusalBackoff    = 5 * time.Second
	refusalFactor     = 4
	refusalBackoffMax = 5 * time.Minute

	// How long a token that looks expired on arrival is taken to last.
	doubtfulLifetime = time.Minute

	// Jitter only ever shortens, by up to this fraction.
	dueJitter     = 0.02
	backoffJitter = 0.2
)

// moment is a time on both clocks. The monotonic one stops while a machine
// sleeps and the wall clock can be set back, so time has passed if either says so.
type moment struct{ wall, monotonic time.Duration }

var processStart = time.Now()

func systemClock() moment {
	now := time.Now()
	return moment{wall: time.Duration(now.UnixNano()), monotonic: now.Sub(processStart)}
}

func (m moment) since(earlier moment) time.Duration {
	return max(m.wall-earlier.wall, m.monotonic-earlier.monotonic)
}

func (m moment) add(d time.Duration) moment { return moment{m.wall + d, m.monotonic + d} }
func (m moment) time() time.Time            { return time.Unix(0, int64(m.wall)) }
func (m moment) steady() time.Time          { return processStart.Add(m.monotonic) }
func (m moment) isZero() bool               { return m == moment{} }

// held is a credential in hand. It is never changed once published.
type held struct {
	credential.Credential

	// generation differs between two credentials if what they stamp does.
	generation uint64

	// The durations below count from born.
	born                   moment
	dueAt, staleAt, expiry time.Duration

	// repeat means that the issuer gave the same token again, with no more time.
	repeat bool

	// doubtful means that it looked expired on arrival.
	doubtful bool

	// stored means that it came from the storage, not from a fetch of ours.
	stored bool

	jitter float64
}

// result is a credential as a source or the storage gave it.
type result struct {
	credential.Credential
	fetched  time.Time
	lifetime time.Duration // to assume; zero for no expiry
	stored   bool          // then it may well have expired
}

// hold returns what res is worth as the successor of old, which may be nil.
func (p *policy) hold(old *held, res result, now moment, jitter float64) *held {
	h := held{Credential: res.Credential, stored: res.stored, jitter: jitter}
	h.born = now.add(min(res.fetched.Sub(now.time()), 0))
	same := old != nil && old.Token == h.Token && old.AWS == h.AWS
	if same {
		h.generation = old.generation
		if h.Expiry.IsZero() {
			h.Expiry = old.Expiry // Marketo says 0 in a token's last second
		}
	}

	switch left := h.Expiry.Sub(now.time()); {
	case h.Expiry.IsZero():
		h.expiry = assumed(res.lifetime)
	case left > 0 || res.stored && h.Expiry.After(res.fetched):
		h.expiry = min(h.Expiry.Sub(h.born.time()), never)
		h.repeat = same && !old.Expiry.IsZero() && h.Expiry.Sub(old.Expiry) < time.Second
	case same:
		// Ask again soon, and then ever less often.
		h.expiry, h.repeat = now.since(h.born)+min(max(-left, minFetchGap), doubtfulLifetime), true
	default:
		h.expiry, h.doubtful = doubtfulLifetime, true
	}
	return p.plan(h)
}

func assumed(lifetime time.Duration) time.Duration { return min(cmp.Or(lifetime, never), never) }

// plan returns h with its due and stale times.
func (p *policy) plan(h held) *held {
	h.staleAt = h.expiry - min(p.minValidity, h.expiry/4)
	switch {
	case h.expiry == never:
		h.dueAt, h.staleAt = never, never
	case h.repeat && h.expiry < 2*p.minValidity:
		// The issuer has nothing better until this one ends.
		h.dueAt, h.staleAt = h.expiry, h.expiry
	case h.repeat:
		h.dueAt = h.staleAt
	default:
		due := min(time.Duration(p.refreshAt*float64(h.expiry)), h.expiry-p.refreshBefore, h.staleAt)
		h.dueAt = max(due-time.Duration(h.jitter*dueJitter*float64(due)), h.expiry/2)
	}
	return &h
}

// failure is a run of failed fetches.
type failure struct {
	err             *credential.Error // the last
	at              moment
	pause           time.Duration
	count, refusals int
}

// fail returns the failure that err adds to s.
func (p *policy) fail(s *snapshot, err *credential.Error, now moment, jitter float64) *failure {
	f := failure{err: err, at: now, count: 1}
	if s.failure != nil {
		f.count, f.refusals = s.failure.count+1, s.failure.refusals
	}
	pause := min(float64(p.backoff)*math.Pow(p.backoffFactor, float64(f.count-1)), float64(p.backoffMax))
	if err.Kind == credential.Refused {
		pause = max(pause, min(float64(refusalBackoff)*math.Pow(refusalFactor, float64(f.refusals)), float64(refusalBackoffMax)))
		f.refusals++
	}
	f.pause = time.Duration(min(pause, float64(never)) * (1 - jitter*backoffJitter))

	// Some issuers renew only at the very end, so there is always a last try.
	if h := s.held; h != nil {
		lastTry := h.expiry - (h.expiry-h.staleAt)/2
		if s.lastFetch.since(h.born) < lastTry {
			f.pause = min(f.pause, max(lastTry-now.since(h.born), 0))
		}
	}
	f.pause = max(f.pause, min(err.RetryAfter, never))
	return &f
}

// snapshot is all that decisions depend on.
type snapshot struct {
	held    *held
	failure *failure // nil after a success

	fetching  bool
	lastFetch moment // when it began
	firstTry  moment // when the first fetch to replace held began

	// demand is what no fetch has taken on yet.
	demand demand
}

// demand is why a fetch is wanted although the credential may not be due.
type demand struct {
	changed  bool // a source said so
	operator bool
	rejected bool
	path     cooldown.Key // where it was rejected first
}

func (d demand) any() bool { return d.changed || d.forced() }

// and returns both demands as one.
func (d demand) and(later demand) demand {
	if !d.rejected {
		d.rejected, d.path = later.rejected, later.path
	}
	d.changed, d.operator = d.changed || later.changed, d.operator || later.operator
	return d
}

// forced reports whether the source must skip its cache.
func (d demand) forced() bool { return d.operator || d.rejected }

// nextFetch returns how long it is until a fetch should start.
func (s *snapshot) nextFetch(now moment) time.Duration {
	var wait time.Duration
	if s.held != nil && !s.demand.any() {
		if s.held.dueAt == never {
			return never
		}
		wait = s.held.dueAt - now.since(s.held.born)
	}
	if s.failure != nil {
		wait = max(wait, s.failure.pause-now.since(s.failure.at))
	}
	if !s.lastFetch.isZero() {
		wait = max(wait, minFetchGap-now.since(s.lastFetch))
	}
	return max(wait, 0)
}

// backingOff reports whether the last fetch failed and the next has not begun.
func (s *snapshot) backingOff() bool { return s.failure != nil && s.failure.pause > 0 && !s.fetching }

// age returns what held is good for: fresh, due, stale, or empty for nothing.
func (p *policy) age(s *snapshot, now moment) status.State {
	h := s.held
	if h == nil {
		return status.Empty
	}
	switch age := now.since(h.born); {
	case age < h.dueAt:
		return status.Fresh
	case age < h.staleAt:
		return status.Due
	case p.staleFor < 0:
		return status.Empty
	case age < h.expiry:
		return status.Stale
	case age-h.expiry >= p.staleFor:
		return status.Empty
	case s.failure != nil && (s.failure.refusals > 0 || s.failure.err.Kind != credential.Unavailable):
		return status.Empty
	}
	return status.Stale
}

func (p *policy) state(s *snapshot, now moment) status.State {
	age := p.age(s, now)
	switch {
	case s.failure != nil && s.failure.err.LoginRequired:
		return status.LoginRequired
	case s.failure != nil && age == status.Empty:
		return status.Failed
	}
	return age
}

// patience returns how much longer a request should wait for a fetch, given
// how long it has waited.
func (p *policy) patience(s *snapshot, now moment, waited time.Duration) time.Duration {
	switch age := p.age(s, now); {
	case age == status.Empty && !s.backingOff():
		return p.wait - waited
	case age != status.Stale, s.failure != nil:
		return 0
	case s.firstTry.isZero():
		return p.staleAfter - waited
	}
	return p.staleAfter - max(waited, now.since(s.firstTry))
}

// outage reports whether h has expired with the issuer unavailable, so that a
// rejection of it is our failure and not the caller's.
func (s *snapshot) outage(h *held, now moment) bool {
	if s.held != nil && s.held.generation == h.generation {
		h = s.held // the issuer may have extended it
	}
	unavailable := s.fetching || s.failure != nil && s.failure.err.Kind == credential.Unavailable
	return unavailable && now.since(h.born) >= h.expiry
}

// movesOn reports whether a chain tries its next source after err.
func (p *policy) movesOn(err *credential.Error) bool {
	return p.failover || err.Kind == credential.NotConfigured
}
