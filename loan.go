package upstreamauth

import (
	"context"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/upstream-auth/caddy-upstream-auth/internal/cooldown"
	"github.com/upstream-auth/caddy-upstream-auth/internal/guard"
	"github.com/upstream-auth/caddy-upstream-auth/internal/replay"
	"github.com/upstream-auth/caddy-upstream-auth/internal/stamp"
)

// requestVars are Caddy's variables of one request. A health check has none.
//
// A dial that reverse_proxy began may outlive its attempt, and reads this map
// with no lock. So nothing writes to it once the request has gone out.
type requestVars map[string]any

const (
	outcomePlaceholder = "http.upstream_auth.outcome"

	// loanVar holds the *loan of the last directive that stamped a request.
	loanVar = "upstream_auth.loan"
)

// outcomeValues spare each request the allocation of boxing a string.
var outcomeValues = func() (values [outcomes]any) {
	for i, name := range outcomeNames {
		values[i] = name
	}
	return values
}()

// loan is one request's use of a credential: the guard, the stamp and the
// decision to replay, for the handler and the transport alike.
type loan struct {
	*lender
	vars        requestVars
	repl        *caddy.Replacer
	healthCheck bool
	outer       *loan // of an earlier directive on this request

	// stamp is nil if the request goes without.
	stamp *rendering

	method, path string
	outcome      outcome
	uncounted    bool
	replayable   bool
	replaced     bool // the stamp took the place of a rejected one
	pending      bool // a replay has had no response yet
	triedStored  bool
	unstamped    bool // the directive has taken its stamp off again
	replays      int

	body     *replay.Body  // nil if there is none, or it is not kept
	nextBody io.ReadCloser // for the replay
}

func (l *lender) newLoan(ctx context.Context) loan {
	vars, _ := ctx.Value(caddyhttp.VarsCtxKey).(map[string]any)
	repl, _ := ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	return loan{lender: l, vars: vars, repl: repl}
}

// String keeps the stamp out of {http.vars.*}.
func (*loan) String() string { return "" }

// begin checks the caller and gets a credential. It reports whether the request
// is ours to stamp. The error is a [*refusal] or the request context's.
func (l *loan) begin(r *http.Request, c guard.Caller) (ours bool, err error) {
	l.outer, _ = l.vars[loanVar].(*loan)
	for l.outer != nil && l.outer.unstamped {
		l.outer = l.outer.outer
	}
	fields := l.route.form.Fields
	if l.outer != nil && !slices.ContainsFunc(fields, l.owns) {
		return false, nil
	}
	client, _ := l.vars[caddyhttp.ClientIPVarKey].(string)
	if status, cause := l.route.guard.Check(r, c, client); status != 0 && !l.healthCheck {
		l.record(outcomeDenied)
		return false, &refusal{status: status, cause: cause}
	}
	if l.route.KeepExisting && slices.ContainsFunc(fields, func(f stamp.Field) bool { return f.HasToken && l.owns(f) && f.In(r) }) {
		return false, nil
	}

	h, outcome, err := l.entry.refresher.acquire(r.Context())
	if err == nil {
		err = l.take(h)
	}
	if err != nil {
		l.record(outcomeFailed)
		if l.route.Optional && r.Context().Err() == nil {
			return true, nil
		}
		return false, err
	}
	l.record(outcome)
	l.method, l.path = r.Method, r.URL.Path
	rules := &l.route.replay
	l.replayable = rules.max > 0 && (rules.methods == nil || slices.Contains(rules.methods, r.Method))
	return true, nil
}

func (l *loan) take(h *held) error {
	s := l.stampFor(h)
	if s.err == nil {
		l.stamp = s
	}
	return s.err
}

// owns reports whether no earlier directive has stamped a field.
func (l *loan) owns(f stamp.Field) bool {
	for outer := l.outer; outer != nil; outer = outer.outer {
		if slices.ContainsFunc(outer.route.form.Fields, f.Is) {
			return false
		}
	}
	return true
}

// judges reports whether a rejection would be of our credential.
func (l *loan) judges() bool {
	return l.stamp != nil && (l.outer == nil ||
		slices.ContainsFunc(l.route.form.Fields, func(f stamp.Field) bool { return f.HasToken && l.owns(f) }))
}

// record sets the outcome, which is counted once, at the end.
func (l *loan) record(o outcome) {
	l.outcome, l.uncounted = o, true
	if l.repl != nil {
		l.repl.Set(outcomePlaceholder, outcomeValues[o])
	}
}

// end counts the request. Health checks are not requests.
func (l *loan) end() {
	if l.uncounted && !l.healthCheck {
		l.entry.counts.requests[l.outcome].Add(1)
	}
	l.uncounted = false
	if l.pending {
		l.pending = false
		l.entry.counts.replays[replayFailed].Add(1)
	}
}

// apply stamps r, or only removes the caller's credential if there is no stamp.
// Header values are copied to spare, since later handlers may edit them in place.
func (l *loan) apply(r *http.Request, spare []string) {
	form := l.route.form
	for i := range form.Fields {
		f := &form.Fields[i]
		switch {
		case l.outer != nil && !l.owns(*f):
		case l.stamp != nil:
			spare = append(spare[len(spare):], l.stamp.values[i]...)
			f.Set(r, slices.Clip(spare))
		case f.HasToken:
			f.Set(r, nil)
		}
	}
}

// keep returns the body to send, and keeps it for a replay if it can.
func (l *loan) keep(body io.ReadCloser, length int64) io.ReadCloser {
	switch {
	case !l.replayable, body == nil, body == http.NoBody, length == 0:
	case length > l.route.replay.maxBody:
		l.replayable = false
	default:
		l.body, body = replay.Keep(body, length, l.route.replay.maxBody)
	}
	return body
}

// settle takes the verdict on an attempt, and reports whether to replay it, with
// the stamp and body that the loan then has. Otherwise the response stands,
// unless there is an error.
func (l *loan) settle(ctx context.Context, header http.Header, rejected bool) (again bool, err error) {
	wasReplay := l.pending
	l.pending = false
	switch {
	case rejected && wasReplay:
		l.entry.counts.replays[replayRejected].Add(1)
	case wasReplay:
		l.entry.counts.replays[replayAccepted].Add(1)
		l.entry.refresher.accepted(cooldown.KeyOf(l.method, l.path))
	case !rejected:
		l.entry.refresher.served(l.method, l.path)
	}
	if rejected {
		again, err = l.prepareReplay(ctx)
	}
	if again {
		l.pending = true
		return true, nil
	}

	if rejected && !wasReplay {
		l.entry.counts.replays[replaySkipped].Add(1)
	}
	if err != nil {
		l.record(outcomeFailed)
	}
	if l.body != nil {
		l.body.Commit()
	}
	l.route.form.Conceal(header)
	l.end()
	return false, err
}

func (l *loan) prepareReplay(ctx context.Context) (bool, error) {
	rules, refresher := &l.route.replay, l.entry.refresher
	rej := rejection{
		sent:        l.stamp.held,
		path:        cooldown.KeyOf(l.method, l.path),
		replacement: l.replaced,
		final:       !l.replayable || l.replays >= rules.max || l.body != nil && !l.body.Whole(),
	}
	next, err := refresher.replace(ctx, rej)
	if err != nil || rej.final || next == nil && rules.interval == 0 {
		return false, err
	}
	if next == nil {
		select {
		case <-time.After(rules.interval):
		case <-ctx.Done():
			return false, ctx.Err()
		}
		if next, _, err = refresher.acquire(ctx); err != nil {
			return false, err
		}
	}
	// What another instance stored may have been revoked along with our own. So
	// once, trying it costs no replay, and its rejection proves nothing.
	if isNew := next.generation != rej.sent.generation; isNew && next.stored && !l.triedStored {
		l.triedStored = true
	} else {
		l.replaced = l.replaced || isNew
		l.replays++
	}
	if err := l.take(next); err != nil {
		return false, err
	}
	if l.body != nil {
		l.nextBody = l.body.Rewind()
	}
	return l.body == nil || l.nextBody != nil, nil
}
